package seal

import (
	"crypto/aes"
	"crypto/cipher"
)

// File data takes AES-256-GCM, which is twice as fast. Each extent has a key of its own, derived
// from a random ID in its record, and seals each of its units once. So a unit's number can be its nonce.

// TagBytes is what each unit of a sealed extent ends with.
const TagBytes = 16

type extentCipher struct {
	cipher.AEAD
	id ID
}

func (k *Key) cipherOf(id ID) *extentCipher {
	place := &k.extents[id[0]]
	found := place.Load()
	if found == nil || found.id != id {
		found = &extentCipher{must(cipher.NewGCM(must(aes.NewCipher(k.derive("bczfs extent " + string(id[:])))))), id}
		place.Store(found)
	}
	return found
}

// unitNonces are the numbers of the units, big-endian.
var unitNonces = func() (nonces [256][12]byte) {
	for i := range nonces {
		nonces[i][11] = byte(i)
	}
	return nonces
}()

// SealUnit appends a unit of an extent to dst. No ID and number may be used twice.
func (k *Key) SealUnit(dst, plain []byte, id ID, number uint8) []byte {
	return k.cipherOf(id).Seal(dst, unitNonces[number][:], plain, nil)
}

// OpenUnit decrypts a unit into the start of dst, which may be the unit itself.
func (k *Key) OpenUnit(dst, unit []byte, id ID, number uint8) bool {
	_, err := k.cipherOf(id).Open(dst[:0], unitNonces[number][:], unit, nil)
	return err == nil
}
