package seal

import (
	"encoding/hex"
	"slices"
	"testing"
)

func TestPieceOpensOnlyAsItWasSealed(t *testing.T) {
	key := RandomKey()
	piece, id := key.Seal(nil, []byte("text"), []byte("role"))
	if plain, opened, ok := key.Open(slices.Clone(piece), []byte("role")); !ok || opened != id || string(plain) != "text" {
		t.Errorf("got %q", plain)
	}
	opens := func(key *Key, piece []byte, role string) bool {
		_, _, ok := key.Open(slices.Clone(piece), []byte(role))
		return ok
	}
	if opens(key, piece, "other") || opens(RandomKey(), piece, "role") {
		t.Error("it opens in another role, or with another key")
	}
	for i := range piece {
		changed := slices.Clone(piece)
		if changed[i]++; opens(key, changed, "role") || opens(key, piece[:i], "role") {
			t.Errorf("it opens when changed or cut at byte %d", i)
		}
	}
}

func TestUnitOpensOnlyInItsPlace(t *testing.T) {
	key, id, plain := RandomKey(), ID{1, 2}, make([]byte, 4)
	unit := key.SealUnit(nil, []byte("text"), id, 3)
	// The other ID has the same place among the recent ciphers.
	if key.OpenUnit(plain, unit, ID{1, 3}, 3) || key.OpenUnit(plain, unit, id, 4) || RandomKey().OpenUnit(plain, unit, id, 3) {
		t.Error("it opens in another extent, as another unit, or with another key")
	}
	if !key.OpenUnit(plain, unit, id, 3) || string(plain) != "text" {
		t.Errorf("got %q", plain)
	}
}

// These were worked out from docs/internals/encrypted-format.md with another library.
func TestKnownAnswers(t *testing.T) {
	key := NewKey([MasterBytes]byte{1, 2, 3})
	name := key.Name()
	for want, got := range map[string][]byte{
		"eb20bd20a3c2432ad1eb9e6c5c940093":                                 name[:],
		"9b6a5bbc1db9bd31dbf621068d1918989b438853acdaec3c420ad75a10f49964": key.Sign([]byte("text")),
		"cacf5dcdd21702cab9e1824532092e44343670ee":                         key.SealUnit(nil, []byte("text"), ID{4, 5}, 6),
	} {
		if hex.EncodeToString(got) != want {
			t.Errorf("got %x, want %s", got, want)
		}
	}
}
