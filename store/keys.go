package store

import (
	"context"
	"errors"
	"fmt"
	"time"

	"bczfs/store/internal/disk"
	"bczfs/store/internal/keyring"
	"bczfs/store/internal/refusal"
	"bczfs/store/internal/replica"
)

// Key describes one way to open an encrypted store.
type Key struct {
	Number     uint64    `json:"number"`
	IsRecovery bool      `json:"recovery"`
	Added      time.Time `json:"added"`
}

var errNoKeys = errors.New("the store is not encrypted, so it has no keys; bczfs encrypt makes an encrypted copy")

// ListKeys needs no passphrase, and the store at path may be open.
func ListKeys(path string) (keys []Key, err error) {
	dir := disk.OS(path)
	found, err := readLabel(dir)
	var rings []keyring.Ring
	switch {
	case err != nil:
	case found.version == 0:
		err = fmt.Errorf("%w; name the DATA of one", ErrNotAStore)
	case !found.needsKey(dir):
		err = errNoKeys
	default:
		rings, err = keyring.Read(dir)
	}
	if err != nil {
		return nil, fmt.Errorf("%q: %w", path, err)
	}
	for _, slot := range rings[0].Slots {
		keys = append(keys, describeKey(slot))
	}
	return keys, nil
}

// Keys changes the keys in a DATA, which may be open. A bucket gets them from Store.SyncKeys, or with the next upload.
type Keys struct {
	// Used is the one that the passphrase has opened.
	Used   Key
	keeper *keyring.Keeper
}

// KeysHaveBucket reports whether the store at path has one, or says why its keys cannot be changed.
func KeysHaveBucket(path string) (bool, error) {
	if _, err := ListKeys(path); err != nil {
		return false, err
	}
	if replica.WouldFollow(disk.OS(path), "", nil) {
		return false, fmt.Errorf("%q is only a cache of a bucket; change the keys on the writer's DATA, and this one follows", path)
	}
	return replica.IsAttached(disk.OS(path))
}

// OpenKeys unlocks the store at path.
func OpenKeys(path string, unlocker *Unlocker) (*Keys, error) {
	if _, err := KeysHaveBucket(path); err != nil {
		return nil, err
	}
	keeper, err := unlocker.unlockPath(path)
	if err != nil {
		return nil, err
	}
	return &Keys{Used: describeKey(unlocker.slot), keeper: keeper}, nil
}

func describeKey(slot keyring.Slot) Key { return Key{slot.Number, slot.IsRecovery, slot.Added} }

// change returns the number of the last key.
func (k *Keys) change(edit func(keyring.Ring) (keyring.Ring, error)) (last uint64, err error) {
	err = k.keeper.Change(func(found keyring.Ring) (keyring.Ring, error) {
		ring, err := edit(found)
		if err == nil && len(ring.Slots) == 0 {
			err = errors.New("that is the last key, without which nothing could open the store; add another first")
		} else if err == nil {
			last = ring.Slots[len(ring.Slots)-1].Number
		}
		return ring, err
	})
	return last, err
}

// Add lets one more passphrase open the store, and returns its number.
func (k *Keys) Add(passphrase []byte) (uint64, error) {
	return k.change(func(ring keyring.Ring) (keyring.Ring, error) { return ring.With(k.keeper.Master, passphrase, false) })
}

// AddRecovery makes up a key, which nothing keeps.
func (k *Keys) AddRecovery() (number uint64, text []byte, err error) {
	text = keyring.NewRecoveryKey()
	number, err = k.change(func(ring keyring.Ring) (keyring.Ring, error) { return ring.With(k.keeper.Master, text, true) })
	return number, text, err
}

// Replace removes a key and adds a passphrase in one step.
func (k *Keys) Replace(number uint64, passphrase []byte) (uint64, error) {
	return k.change(func(ring keyring.Ring) (keyring.Ring, error) {
		ring, err := ring.Without(k.keeper.Master, number)
		if err != nil {
			return ring, err
		}
		return ring.With(k.keeper.Master, passphrase, false)
	})
}

// Remove refuses the last key.
func (k *Keys) Remove(number uint64) error {
	_, err := k.change(func(ring keyring.Ring) (keyring.Ring, error) { return ring.Without(k.keeper.Master, number) })
	return err
}

// SyncKeys returns once DATA and any bucket have the same keys. It does not wait for other uploads.
func (s *Store) SyncKeys(ctx context.Context) error {
	s.detachMu.RLock()
	defer s.detachMu.RUnlock()
	switch w := s.writer(); {
	case s.remote() == nil:
		return nil
	case w == nil:
		return refusal.ErrReadOnly
	default:
		return replica.MarkOutage(w.SyncKeys(ctx))
	}
}

// IsReleased reports whether the last unmount of an encrypted store has left its bucket with everything. It needs no key.
func IsReleased(path string) bool { return replica.IsReleased(disk.OS(path)) }
