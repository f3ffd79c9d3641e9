package keyring

import (
	"fmt"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"bczfs/store/internal/disk"
	"bczfs/store/internal/seal"
)

// Keeper holds a store's master key and the newest ring that it has seen. It is safe for concurrent use.
type Keeper struct {
	Master *seal.Key
	dir    disk.Dir
	mu     sync.Mutex
	ring   Ring
	// passphrase has opened slot. It is nil but between Hold and Forget.
	passphrase []byte
	slot       Slot
}

func NewKeeper(dir disk.Dir, master *seal.Key, ring Ring) *Keeper {
	return &Keeper{Master: master, dir: dir, ring: ring}
}

// Key returns nil for a nil Keeper, which is that of a store that is not encrypted.
func (k *Keeper) Key() *seal.Key {
	if k == nil {
		return nil
	}
	return k.Master
}

// Hold keeps for Confirm a copy of the passphrase that has opened a slot.
func (k *Keeper) Hold(passphrase []byte, slot Slot) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.passphrase, k.slot = slices.Clone(passphrase), slot
}

// Forget wipes that copy. The Keeper may be nil.
func (k *Keeper) Forget() {
	if k == nil {
		return
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	clear(k.passphrase)
	k.passphrase = nil
}

// Confirm fails if a passphrase is held that the newest ring no longer has.
func (k *Keeper) Confirm() error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.passphrase == nil || slices.ContainsFunc(k.ring.Slots, func(slot Slot) bool { return slot.salt == k.slot.salt }) {
		return nil
	}
	if _, _, err := k.ring.Unlock(k.passphrase); err != nil {
		return fmt.Errorf("%w: the store's writer has removed it; give one that the store has now", err)
	}
	return nil
}

// Take keeps each of some rings that is genuine, and no older than the one that it has. It returns the one that it then has.
func (k *Keeper) Take(rings ...Ring) Ring {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, ring := range rings {
		if ring.Revision >= k.ring.Revision && ring.IsOf(k.Master) {
			k.ring = ring
		}
	}
	return k.ring
}

// Newest also looks at DATA, where a command may have changed the keys.
func (k *Keeper) Newest() Ring {
	rings, _ := Read(k.dir) // A scrub reports that.
	return k.Take(rings...)
}

// read has nil for a file that is not of the master key, too.
func (k *Keeper) read() (copies, error) {
	found, err := readCopies(k.dir)
	for i, ring := range found {
		if ring != nil && !ring.IsOf(k.Master) {
			found[i] = nil
		} else if ring != nil {
			k.Take(*ring)
		}
	}
	return found, err
}

// Change gives both files the ring that edit makes of the newest.
func (k *Keeper) Change(edit func(Ring) (Ring, error)) error {
	return locked(k.dir, unix.LOCK_EX, func() error {
		found, err := k.read()
		if err != nil {
			return err
		}
		ring, err := edit(k.Take())
		// The copy that counts goes last, so a crash leaves one of the two whole.
		for _, i := range [...]int{1 - found.newest(), found.newest()} {
			if err == nil && (found[i] == nil || !found[i].Equal(ring)) {
				err = writeFile(k.dir, names[i], ring, found[i] == nil)
			}
		}
		return err
	})
}

// Save gives both files the newest ring. One from elsewhere wins over DATA's of the same revision.
func (k *Keeper) Save(others ...Ring) error {
	return k.Change(func(Ring) (Ring, error) { return k.Take(others...), nil })
}

// Scrub returns what is wrong with the files, and mends that if asked to. One that a crash has left behind the other is not damaged.
func (k *Keeper) Scrub(mend bool) (damage []error, err error) {
	err = locked(k.dir, unix.LOCK_SH, func() error {
		found, err := k.read()
		for i, ring := range found {
			if err == nil && ring == nil {
				damage = append(damage, fmt.Errorf("the file %q is missing or damaged", names[i]))
			}
		}
		return err
	})
	if mend && err == nil {
		err = k.Save()
	}
	return damage, err
}
