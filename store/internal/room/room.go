// Package room is the one place that admits or refuses a change, and it makes room for one if it can.
//
// Writers are refused while there is still headroom for upkeep. docs/internals/space.md says what gives way after that.
// A full disk refuses a deletion only if a snapshot holds what is deleted.
package room

import (
	"context"
	"errors"
	"log/slog"
	"sync"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/collector"
	"bczfs/store/internal/pace"
	"bczfs/store/internal/parity"
	"bczfs/store/internal/space"
	"bczfs/store/internal/writeback"
)

// NodeBytes is a generous guess at what a new name or attribute adds to the index.
const NodeBytes = 1024

// SlicesPerStep bounds the time and memory of one transaction on a large file.
const SlicesPerStep = 256

// Kind says who asks.
type Kind int

const (
	// Free needs no room, such as a deletion. Writable asks with it too.
	Free Kind = iota
	// Edit adds nothing and frees nothing, such as new times.
	Edit
	// Addition adds records, such as a name.
	Addition
	// Clone adds slices to a file.
	Clone
	Write
	// Accepted is a Write whose program has been told that all is well, so that a refusal loses it.
	Accepted
)

// Request describes a change by what it costs.
type Request struct {
	Kind Kind
	// Ino and Offset say where a write or a clone starts.
	Ino    uint64
	Offset int64
	// Data is the bytes of a write, and Records what the change adds to the index.
	Data, Records int64
}

// Rule is a reason to refuse a change, or to hold it up. It calls ctx.Done only if it has to wait.
type Rule func(context.Context, Request) error

// Keeper is safe for concurrent use.
type Keeper struct {
	// Rules are asked in order, before the disk is.
	Rules []Rule
	// Deletions each finish a kind of deletion that is waiting for the background.
	Deletions []func(context.Context) error

	space.Committer
	Catalog      *catalog.Catalog
	Reservations *space.Reservations
	Buffers      *writeback.Buffers
	Collector    *collector.Collector
	Parity       *parity.Guard
	Pacer        *pace.Pacer
	Log          *slog.Logger

	// reclaimMu lets one writer at a time look for space.
	reclaimMu              sync.Mutex
	clearing               pace.BackOff
	warnedFull, warnedHeld pace.Seldom
}

// Admit returns once a change may be made, or refuses it.
func (k *Keeper) Admit(ctx context.Context, r Request) error {
	for _, rule := range k.Rules {
		if err := rule(ctx, r); err != nil {
			return err
		}
	}
	switch r.Kind {
	case Edit:
		return k.admitEdit()
	case Addition:
		return k.admitBytes(ctx, r)
	case Clone:
		return k.admitOverReservation(ctx, r, 1)
	case Write:
		return k.admitWrite(ctx, r)
	case Accepted:
		return k.admitAccepted(ctx, r)
	default:
		return nil
	}
}

// Writable says why the store takes no changes at all, or returns nil.
func (k *Keeper) Writable() error { return k.Admit(context.Background(), Request{Kind: Free}) }

// StepLimit returns how many slices one step may take. Each has up to five records, and on a full disk a commit holds few.
func (k *Keeper) StepLimit() int { return min(max(k.Index.Allowance()/5, 1), SlicesPerStep) }

// AdmitEdit is Admit for an Edit.
func (k *Keeper) AdmitEdit() error { return k.Admit(context.Background(), Request{Kind: Edit}) }

// AdmitRecords is Admit for an Addition.
func (k *Keeper) AdmitRecords(bytes int64) error {
	return k.Admit(context.Background(), Request{Kind: Addition, Records: bytes})
}

// Promise admits a write to the quotas. It comes last, since the room stays taken until the write is stored, or Catalog.Unpromise is called.
func (k *Keeper) Promise(r Request) error {
	return k.Catalog.Promise(r.Ino, r.Offset+r.Data, r.Kind != Accepted)
}

// Update admits an Edit, and runs it. It is refused if it turns out to add past a quota.
func (k *Keeper) Update(edit func(*catalog.Tx) error) error {
	return k.update(func(tx *catalog.Tx) error {
		tx.HeedQuotas()
		return edit(tx)
	})
}

func (k *Keeper) update(edit func(*catalog.Tx) error) error {
	if err := k.AdmitEdit(); err != nil {
		return err
	}
	return k.Pacer.Apply(edit)
}

// Shrink is Update for a deletion, which no quota refuses. One that would have to keep records for a snapshot is an Edit after all.
func (k *Keeper) Shrink(edit func(*catalog.Tx) error) error {
	if err := k.Writable(); err != nil {
		return err
	}
	roomy := k.Index.CanGrow()
	err := k.Pacer.Apply(func(tx *catalog.Tx) error {
		if !roomy {
			tx.KeepNothing()
		}
		return edit(tx)
	})
	if errors.Is(err, catalog.ErrMustKeep) {
		k.explainHeldSpace()
		return k.update(edit)
	}
	if k.Catalog.KeptData.Swap(false) && k.Gauge.Short() {
		k.explainHeldSpace()
	}
	return err
}

func (k *Keeper) explainHeldSpace() {
	if k.warnedHeld.Due() {
		k.Log.Warn("the disk is full, and deleting files frees nothing while snapshots hold them; " +
			"bczfs snapshot list shows what each holds, and bczfs snapshot delete frees it")
	}
}
