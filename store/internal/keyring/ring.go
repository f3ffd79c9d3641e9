// Package keyring keeps an encrypted store's master key, wrapped once for each passphrase that opens the store.
package keyring

import (
	"bytes"
	"crypto/hmac"
	"errors"
	"fmt"
	"slices"
	"time"

	"bczfs/store/internal/seal"
	"bczfs/store/internal/wire"
)

const (
	magic = "bczfs keys 1\n"
	// MaxSlots bounds the time that a wrong passphrase takes, since each is tried.
	MaxSlots = 8
)

// Ring is never changed in place.
type Ring struct {
	// Revision goes up with each change, and numbered with each new slot.
	Revision, numbered uint64
	Slots              []Slot
	// signature shows that the ring was made by one who had the master key.
	signature [seal.SignatureBytes]byte
}

// Slot is one way to the master key.
type Slot struct {
	Number     uint64
	IsRecovery bool
	Added      time.Time
	salt       seal.ID
	wrapped    [seal.WrappedBytes]byte
}

var (
	ErrWrong   = errors.New("the passphrase is wrong")
	errForged  = errors.New("the list of keys has been changed by someone who had no key; put back a copy of it")
	ErrDamaged = errors.New("it is damaged")
)

// New returns a ring that no passphrase opens yet.
func New(master *seal.Key) Ring { return Ring{}.signed(master) }

func (r Ring) signed(master *seal.Key) Ring {
	r.signature = [seal.SignatureBytes]byte(master.Sign(r.body()))
	return r
}

// IsOf reports whether the ring is one of a master key's, with nothing changed.
func (r Ring) IsOf(master *seal.Key) bool { return hmac.Equal(r.signature[:], master.Sign(r.body())) }

func (r Ring) Equal(other Ring) bool { return bytes.Equal(r.Encode(), other.Encode()) }

func (r Ring) body() []byte {
	w := wire.Writer(magic)
	w.Uint(r.Revision)
	w.Uint(r.numbered)
	w.Uint(uint64(len(r.Slots)))
	for _, slot := range r.Slots {
		kind := uint64(0)
		if slot.IsRecovery {
			kind = 1
		}
		w.Uint(slot.Number)
		w.Uint(kind)
		w.Int(slot.Added.Unix())
		w = slices.Concat(w, slot.salt[:], slot.wrapped[:])
	}
	return w
}

// Encode adds a checksum, which tells damage from a wrong passphrase.
func (r Ring) Encode() []byte { return seal.Object(append(r.body(), r.signature[:]...), 0) }

// Decode ignores what follows a ring.
func Decode(encoded []byte) (r Ring, err error) {
	rest, ok := bytes.CutPrefix(encoded, []byte(magic))
	fields := wire.NewReader(rest)
	r.Revision, r.numbered = fields.UpTo(1<<62), fields.UpTo(1<<62)
	for range fields.UpTo(MaxSlots) {
		slot := Slot{Number: fields.UpTo(r.numbered), IsRecovery: fields.UpTo(1) == 1, Added: time.Unix(fields.Int(), 0)}
		copy(slot.salt[:], fields.Bytes(len(slot.salt)))
		copy(slot.wrapped[:], fields.Bytes(len(slot.wrapped)))
		r.Slots = append(r.Slots, slot)
	}
	if copy(r.signature[:], fields.Bytes(len(r.signature))); !ok || fields.Failed() || !bytes.HasPrefix(encoded, r.Encode()) {
		return Ring{}, ErrDamaged
	}
	return r, nil
}

// Unlock returns the master key, and the slot that a passphrase or a recovery key opens.
func (r Ring) Unlock(passphrase []byte) (*seal.Key, Slot, error) {
	if len(passphrase) == 0 {
		return nil, Slot{}, ErrEmpty
	}
	for _, slot := range r.Slots {
		wrapper := slot.wrapper(passphrase)
		if wrapper == nil {
			continue
		}
		switch master := wrapper.Unwrap(slot.wrapped); {
		case master == nil:
		case r.IsOf(master):
			return master, slot, nil
		default:
			return nil, Slot{}, errForged
		}
	}
	return nil, Slot{}, ErrWrong
}

// With returns the ring with one more slot, which is the last.
func (r Ring) With(master *seal.Key, passphrase []byte, isRecovery bool) (Ring, error) {
	if len(r.Slots) == MaxSlots {
		return Ring{}, fmt.Errorf("a store has at most %d keys; remove one first", MaxSlots)
	}
	// Removing one of two slots for a passphrase would not shut it out.
	if !isRecovery {
		if _, slot, err := r.Unlock(passphrase); err == nil {
			return Ring{}, fmt.Errorf("that passphrase opens the store already, as key %d; choose another", slot.Number)
		} else if !errors.Is(err, ErrWrong) {
			return Ring{}, err
		}
	}
	slot := Slot{Number: r.numbered + 1, IsRecovery: isRecovery, Added: time.Unix(time.Now().Unix(), 0), salt: seal.RandomID()}
	slot.wrapped = [seal.WrappedBytes]byte(slot.wrapper(passphrase).Wrap(master))
	return Ring{Revision: r.Revision + 1, numbered: slot.Number, Slots: append(slices.Clone(r.Slots), slot)}.signed(master), nil
}

// Without returns the ring without a slot, even its last.
func (r Ring) Without(master *seal.Key, number uint64) (Ring, error) {
	kept := slices.DeleteFunc(slices.Clone(r.Slots), func(slot Slot) bool { return slot.Number == number })
	if len(kept) == len(r.Slots) {
		return Ring{}, fmt.Errorf("the store has no key %d; bczfs key list shows their numbers", number)
	}
	return Ring{Revision: r.Revision + 1, numbered: r.numbered, Slots: kept}.signed(master), nil
}
