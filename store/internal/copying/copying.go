// Package copying makes many inodes at once, out of the kernel's sight and with a caller's rights: by an import, or by a clone.
package copying

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"syscall"

	"bczfs/store/internal/acl"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/datapath"
	"bczfs/store/internal/orphans"
	"bczfs/store/internal/pace"
	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
	"bczfs/store/internal/room"
	"bczfs/store/internal/snapshots"
	"bczfs/store/internal/watch"
	"bczfs/store/internal/writeback"
)

// Parts are those of a store that a copy works with.
type Parts struct {
	*Shared
	Catalog   *catalog.Catalog
	Room      *room.Keeper
	Pacer     *pace.Pacer
	Buffers   *writeback.Buffers
	Encoder   *writeback.Encoder
	Reads     *datapath.Reader
	Writes    *datapath.Writer
	Orphans   *orphans.Reaper
	Snapshots *snapshots.Keeper
	Watcher   *watch.Relay
	// BufferBytes bounds the batches of all imports, and also what all clones remember of hard links.
	BufferBytes int64
	// FindDamaged returns the live files that are known to have lost data.
	FindDamaged func(context.Context) (map[uint64]bool, error)
	// NoteUse has background work stand aside.
	NoteUse func()
	Log     *slog.Logger
}

// Shared is what a store's imports and clones share. The zero value is ready.
type Shared struct {
	skipped atomic.Bool
	// challenges maps the names that Challenge has given out to their channels.
	challenges sync.Map
	// batches has an element for each batch of an import that is being stored.
	batches     chan struct{}
	makeBatches sync.Once
	// LinkBytes sums the memory that clones have been granted for their hard links.
	LinkBytes atomic.Int64
}

// Place is a path from a directory. It follows no symbolic link, and "" is the inode itself.
type Place struct {
	Dir  uint64
	Path string
}

// Copied is the outcome of an import or a clone.
type Copied struct {
	// Path is where a clone is. The store leaves it to its caller.
	Path string
	// Files counts the names that were made, but for directories, and Bytes the sizes of their files.
	Files, Bytes int64
	// Present counts those that an import found there already, and Stripped the inodes that did not get all their extended attributes.
	Present, Stripped int64
}

// copier does for one caller what an import and a clone have in common.
type copier struct {
	Parts
	ctx     context.Context
	who     *acl.Caller
	covered map[uint64]bool
	// The numbers from nextIno up to before endIno are the copier's own. It has taken takenInos so far.
	inoMu                      sync.Mutex
	nextIno, endIno, takenInos uint64
}

var (
	errDenied   = &refusal.Error{Errno: syscall.EACCES}
	errCovered  = refusal.New(syscall.EXDEV, "something is mounted there")
	errNoDevice = refusal.New(syscall.EPERM, "only root may make a device")
	errUnseen   = refusal.New(syscall.EPERM, "the daemon cannot see your mount of that place; run the command as root, or use cp -a")
)

// newCopier makes sure that the caller can see a source, unless that is 0, and may write to a target.
func (s Parts) newCopier(ctx context.Context, who *acl.Caller, sight Sight, source, target uint64) (*copier, error) {
	c := &copier{Parts: s, ctx: ctx, who: who}
	err := s.Room.Writable()
	if err == nil && record.IsPast(target) {
		err = catalog.ErrPast
	}
	if err == nil && sight.Strict {
		err = errors.Join(c.checkUnder(source, sight.Readable), c.checkUnder(target, sight.Writable))
	}
	if err == nil {
		c.covered, err = c.inodesAt(sight.Covered)
	}
	return c, err
}
