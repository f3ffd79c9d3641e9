package keyring

import (
	"bytes"
	"crypto/rand"
	"errors"
	"regexp"
	"runtime/debug"
	"slices"
	"strings"

	"golang.org/x/crypto/argon2"
	"golang.org/x/text/unicode/norm"

	"bczfs/store/internal/seal"
)

// These are RFC 9106's choice for little memory, and fit the least memory=. A file cannot name others, so it cannot make unlocking hang.
const argonPasses, argonKiB, argonLanes = 3, 64 << 10, 4

var ErrEmpty = errors.New("the passphrase is empty")

// wrapper returns the key that a passphrase gives for a slot, or nil if it cannot be the one.
func (s Slot) wrapper(passphrase []byte) *seal.Key {
	// An accent is typed as one character on some systems, and as two on others.
	passphrase = norm.NFC.Bytes(passphrase)
	if s.IsRecovery {
		if passphrase = []byte(misreadings.Replace(string(bytes.ToUpper(passphrase)))); !recoveryForm.Match(passphrase) {
			return nil
		}
	}
	// Garbage must not stay beside the next slot's memory, nor the store's.
	defer debug.FreeOSMemory()
	return seal.NewKey([seal.MasterBytes]byte(argon2.IDKey(passphrase, s.salt[:], argonPasses, argonKiB, argonLanes, seal.MasterBytes)))
}

// A recovery key is copied by hand, so its case, its dashes and the digits that look like letters do not matter.
const recoveryLetters, recoveryGroup = 25, 5

var (
	misreadings  = strings.NewReplacer("-", "", " ", "", "0", "O", "1", "I", "8", "B")
	recoveryForm = regexp.MustCompile(`^[A-Z2-7]{25}$`)
)

// NewRecoveryKey returns 125 random bits as text.
func NewRecoveryKey() []byte {
	return bytes.Join(slices.Collect(slices.Chunk([]byte(rand.Text()[:recoveryLetters]), recoveryGroup)), []byte("-"))
}
