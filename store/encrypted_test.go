package store

import (
	"flag"
	"strings"
	"testing"
)

var allEncrypted = flag.Bool("encrypted", false, "encrypt the stores of all tests")

// testUnlocker has no passphrase, so that opening costs no time.
var testUnlocker = &Unlocker{Encrypts: true}

// unlockerFor returns nil unless a test's stores are to be encrypted.
func unlockerFor(t testing.TB) *Unlocker {
	if *allEncrypted || strings.HasPrefix(t.Name(), "TestEncrypted") {
		return testUnlocker
	}
	return nil
}
