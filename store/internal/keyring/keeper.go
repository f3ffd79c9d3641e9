package keyring

import (
	"sync"

	"bczfs/store/internal/disk"
	"bczfs/store/internal/seal"
)

// Keeper holds an open store's master key and the newest ring that it has seen. It is safe for concurrent use.
type Keeper struct {
	Master *seal.Key
	dir    disk.Dir
	mu     sync.Mutex
	ring   Ring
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

// Take keeps a ring unless it is forged, or older than the one that it has. It returns the one that it then has.
func (k *Keeper) Take(ring *Ring) Ring {
	k.mu.Lock()
	defer k.mu.Unlock()
	if ring != nil && ring.Revision >= k.ring.Revision && ring.IsOf(k.Master) {
		k.ring = *ring
	}
	return k.ring
}

// Newest also looks at DATA, where a command may have changed the keys.
func (k *Keeper) Newest() Ring {
	if ring, err := Read(k.dir); err == nil {
		return k.Take(&ring)
	}
	return k.Take(nil)
}

// Save gives both files the newest ring. One from elsewhere, unless nil, wins over DATA's of the same revision.
func (k *Keeper) Save(other *Ring) error {
	return Change(k.dir, func(found *Ring) (Ring, error) {
		k.Take(found)
		return k.Take(other), nil
	})
}

// Scrub returns what is wrong with the files, and mends that if asked to.
func (k *Keeper) Scrub(mend bool) ([]error, error) {
	damage, err := Damage(k.dir, func(ring Ring) bool { return ring.IsOf(k.Master) })
	if mend && err == nil {
		err = k.Save(nil)
	}
	return damage, err
}
