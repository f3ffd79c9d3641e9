package seal

import (
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"sync/atomic"

	"golang.org/x/crypto/chacha20poly1305"
)

// MasterBytes is the length of a store's master key.
const MasterBytes = 32

// Key seals the bytes of an encrypted store. It is safe for concurrent use. A store that is not encrypted has a nil one.
// docs/internals/encryption.md says what it must withstand.
type Key struct {
	master [MasterBytes]byte
	pieces cipher.AEAD
	// extents has some recent ciphers, each in the place that its salt starts with.
	extents [256]atomic.Pointer[extentCipher]
}

func NewKey(master [MasterBytes]byte) *Key {
	k := &Key{master: master}
	k.pieces = must(chacha20poly1305.NewX(k.derive("bczfs pieces")))
	return k
}

func RandomKey() *Key {
	var master [MasterBytes]byte
	_, _ = rand.Read(master[:]) // It never fails.
	return NewKey(master)
}

// must is for calls that fail only on a length, which is a constant here.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func (k *Key) derive(purpose string) []byte {
	return must(hkdf.Expand(sha256.New, k.master[:], purpose, MasterBytes))
}

// NameBytes is the length of a key's name.
const NameBytes = 16

// Name tells keys apart, and is no secret.
func (k *Key) Name() [NameBytes]byte { return [NameBytes]byte(k.derive("bczfs name")) }

// SignatureBytes is the length of what Sign returns.
const SignatureBytes = sha256.Size

// Sign returns what only a holder of the key can work out for a text.
func (k *Key) Sign(text []byte) []byte {
	mac := hmac.New(sha256.New, k.derive("bczfs signatures"))
	mac.Write(text)
	return mac.Sum(nil)
}

// WrappedBytes is the length of a wrapped key.
const WrappedBytes = MasterBytes + PieceOverhead

// Wrap returns another key, sealed with this one.
func (k *Key) Wrap(other *Key) []byte {
	wrapped, _ := k.Seal(nil, other.master[:], []byte(wrapping))
	return wrapped
}

const wrapping = "key"

// Unwrap returns nil unless this key has wrapped the bytes.
func (k *Key) Unwrap(wrapped [WrappedBytes]byte) *Key {
	master, _, ok := k.Open(wrapped[:], []byte(wrapping))
	if !ok {
		return nil
	}
	return NewKey([MasterBytes]byte(master))
}
