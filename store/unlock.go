package store

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"bczfs/store/internal/disk"
	"bczfs/store/internal/index"
	"bczfs/store/internal/keyring"
	"bczfs/store/internal/replica"
	"bczfs/store/internal/seal"
)

var (
	// ErrLocked is from opening an encrypted store with no Unlocker.
	ErrLocked = errors.New("the store is encrypted, and needs its passphrase")
	// ErrWrongPassphrase says that no key of the store's is the one given.
	ErrWrongPassphrase = keyring.ErrWrong

	errNotEncrypted = errors.New("the store is not encrypted; if it should be, it has been replaced. " +
		"Otherwise leave out --encrypt and the passfile, or make an encrypted copy with bczfs encrypt")
)

// Unlocker opens encrypted stores. It keeps the last master key, so opening a store again takes no passphrase. It is safe for concurrent use.
type Unlocker struct {
	// Passphrase is asked only when one is needed. The store wipes what it returns.
	// If it is nil, new stores get a key that only this Unlocker has.
	Passphrase func(isNew bool) ([]byte, error)
	// OfferRecovery, unless nil, is asked whether a new store is to have a recovery key too. It must show the key if so.
	OfferRecovery func(key []byte) (taken bool, err error)
	// Encrypts has a new store encrypted. Insists refuses a store that is not encrypted, and so does Encrypts.
	Encrypts, Insists bool

	mu     sync.Mutex
	master atomic.Pointer[seal.Key]
	// slot is the one that the passphrase has opened.
	slot keyring.Slot
}

// HasKey reports whether an encrypted store has been opened.
func (u *Unlocker) HasKey() bool { return u != nil && u.master.Load() != nil }

// Prove returns what only one who has the store's key can work out for a text, or nil if there is no key.
func (u *Unlocker) Prove(text string) []byte {
	if u == nil {
		return nil
	}
	return prove(u.master.Load(), text)
}

func prove(master *seal.Key, text string) []byte {
	if master == nil {
		return nil
	}
	return master.Sign([]byte("proof " + text))
}

func (u *Unlocker) insists() bool { return u != nil && (u.Encrypts || u.Insists) }

// Unlock gets the key of the store at path, if that is encrypted. Another process may have the store.
func (u *Unlocker) Unlock(path string) error {
	_, err := u.unlockPath(path)
	return err
}

func (u *Unlocker) unlockPath(path string) (*keyring.Keeper, error) {
	keeper, err := u.unlock(disk.OS(path), nil)
	if err != nil {
		return nil, fmt.Errorf("open %q: %w", path, err)
	}
	keeper.Forget()
	return keeper, nil
}

// needsKey also goes by DATA's keys, since a label can be written by hand.
func (f format) needsKey(dir disk.Dir) bool { return f.isEncrypted || keyring.IsIn(dir) }

// unlock returns nil unless DATA is encrypted. fetch, unless nil, gives the bucket's keys, which may be newer.
// The caller must have the Keeper forget the passphrase.
func (u *Unlocker) unlock(dir disk.Dir, fetch func() ([]keyring.Ring, error)) (*keyring.Keeper, error) {
	switch found, err := readLabel(dir); {
	case err != nil || found.version > formatVersion:
		return nil, err
	case found.version == 0:
		// An index that was being downloaded has its keys before its label.
		if blank, _ := replica.IsBlank(dir); !blank || !keyring.IsIn(dir) {
			return nil, nil
		}
	case found.needsKey(dir):
	case u.insists():
		return nil, errNotEncrypted
	default:
		return nil, nil
	}
	rings, err := keyring.Read(dir)
	if errors.Is(err, keyring.ErrLost) && fetch != nil {
		if fetched, fetchErr := fetch(); fetchErr == nil {
			rings, fetch, err = fetched, nil, nil
		}
	}
	if err != nil {
		return nil, err
	}
	return u.open(dir, rings, fetch)
}

var errOtherKeys = errors.New("its keys are not those that its index was written with; put back its own files \"keys\" and \"keys.copy\" from a backup")

// open takes the newest genuine one of some rings, and wants the passphrase to be in that.
func (u *Unlocker) open(dir disk.Dir, rings []keyring.Ring, fetch func() ([]keyring.Ring, error)) (*keyring.Keeper, error) {
	if u == nil {
		return nil, ErrLocked
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	for _, ring := range rings {
		if master := u.master.Load(); master != nil && ring.IsOf(master) && index.Fits(dir, master) {
			return keyring.NewKeeper(dir, master, ring), nil
		}
	}
	if u.Passphrase == nil {
		return nil, ErrLocked
	}
	passphrase, err := u.Passphrase(false)
	if err != nil {
		return nil, err
	}
	defer clear(passphrase)
	keeper, err := u.try(dir, passphrase, rings, 0)
	if err != nil && fetch != nil {
		// The writer may have added it since DATA last looked.
		fetched, _ := fetch()
		fetched = slices.DeleteFunc(fetched, func(ring keyring.Ring) bool { return slices.ContainsFunc(rings, ring.Equal) })
		if other, otherErr := u.try(dir, passphrase, slices.Concat(rings, fetched), len(rings)); otherErr == nil {
			return other, nil
		}
	}
	if errors.Is(err, keyring.ErrWrong) {
		return nil, fmt.Errorf("%w; give one of the store's, or its recovery key", err)
	}
	return keeper, err
}

// try leaves out the first few rings, which have been tried.
func (u *Unlocker) try(dir disk.Dir, passphrase []byte, rings []keyring.Ring, tried int) (_ *keyring.Keeper, first error) {
	for _, ring := range rings[tried:] {
		master, slot, err := ring.Unlock(passphrase)
		if err == nil && !index.Fits(dir, master) {
			err = errOtherKeys
		}
		if err == nil {
			keeper := keyring.NewKeeper(dir, master, ring)
			if keeper.Take(rings...).Revision == ring.Revision {
				u.master.Store(master)
				u.slot = slot
				keeper.Hold(passphrase, slot)
				return keeper, nil
			}
		}
		first = cmp.Or(first, err)
	}
	return nil, cmp.Or(first, keyring.ErrWrong)
}

// create returns the keys for a new store, which are not saved yet, or nil if it is not to be encrypted.
func (u *Unlocker) create(dir disk.Dir) (*keyring.Keeper, error) {
	switch {
	case !u.insists():
		return nil, nil
	case !u.Encrypts:
		return nil, errors.New("there is no store for the passphrase to open; add --encrypt to make one, or name the right DATA")
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	master := u.master.Load()
	if master == nil || u.Passphrase != nil {
		master = seal.RandomKey()
	}
	ring := keyring.New(master)
	if u.Passphrase != nil {
		passphrase, err := u.Passphrase(true)
		defer clear(passphrase)
		if err == nil {
			ring, err = ring.With(master, passphrase, false)
		}
		if err != nil {
			return nil, err
		}
		u.slot = ring.Slots[0]
	}
	if u.OfferRecovery != nil {
		key := keyring.NewRecoveryKey()
		taken, err := u.OfferRecovery(key)
		if taken && err == nil {
			ring, err = ring.With(master, key, true)
		}
		if err != nil {
			return nil, err
		}
	}
	u.master.Store(master)
	return keyring.NewKeeper(dir, master, ring), nil
}

// unlock goes before all else that is read of DATA, since only the key tells whether its link to a bucket is genuine.
func (s *Store) unlock(mode openMode) (err error) {
	s.keys, err = s.options.Unlocker.unlock(s.dir, func() ([]keyring.Ring, error) {
		r, err := replica.New(s.dir, s.replicaConfig(mode))
		if r == nil {
			return nil, cmp.Or(err, ErrNoRemote)
		}
		defer r.Close()
		return r.FetchKeys(mode.ctx, true)
	})
	return err
}

// Prove is Unlocker.Prove with this store's key.
func (s *Store) Prove(text string) []byte { return prove(s.keys.Key(), text) }
