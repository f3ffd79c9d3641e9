package seal

import (
	"crypto/rand"
	"slices"

	"golang.org/x/crypto/chacha20poly1305"
)

// A piece is any sealed bytes but an extent's: a random nonce, and then XChaCha20-Poly1305's output.
// The nonce is long enough never to repeat, however often DATA is copied or set back.

// PieceOverhead is what sealing adds to a piece.
const PieceOverhead = nonceBytes + chacha20poly1305.Overhead

const nonceBytes = chacha20poly1305.NonceSizeX

// ID is 16 random bytes that belong to one sealing. Whatever holds it cannot be served other bytes, not even older ones from the same place.
type ID [16]byte

func RandomID() (id ID) {
	_, _ = rand.Read(id[:]) // It never fails.
	return id
}

func (id ID) IsZero() bool { return id == ID{} }

// Seal appends a piece to dst. It opens only with the same role, which says what it is.
func (k *Key) Seal(dst, plain, role []byte) ([]byte, ID) {
	dst = slices.Grow(dst, len(plain)+PieceOverhead)
	nonce := dst[len(dst):][:nonceBytes]
	_, _ = rand.Read(nonce) // It never fails.
	return k.pieces.Seal(dst[:len(dst)+nonceBytes], nonce, plain, role), ID(nonce)
}

// Open decrypts a piece in place, so its bytes are gone even if that fails.
func (k *Key) Open(piece, role []byte) (plain []byte, id ID, ok bool) {
	if len(piece) < PieceOverhead {
		return nil, ID{}, false
	}
	nonce, sealed := piece[:nonceBytes], piece[nonceBytes:]
	plain, err := k.pieces.Open(sealed[:0], nonce, sealed, role)
	return plain, ID(nonce), err == nil
}
