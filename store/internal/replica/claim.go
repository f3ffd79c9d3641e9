package replica

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/zeebo/xxh3"

	"bczfs/store/internal/bucket"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/index"
)

// claim makes this run the writer, and fences all earlier ones. It fails with ErrOutOfDate if another has written since this DATA.
func (r *Replica) claim(ctx context.Context, b *bucket.Client) error {
	// A copy of a DATA that is in use has all that the original has, but its place. That shows in an outage too.
	err := r.confirm(ctx, b)
	if p := r.current(); (err == nil || errors.Is(err, bucket.ErrUnavailable)) &&
		(p.pending.seq != 0 && r.isHeldByAnother(p.pending) || p.pending.seq == 0 && r.isHeldByAnother(p.last)) {
		return fmt.Errorf("%w. The same option lets a DATA that has only been moved go on, with nothing lost", r.errHeld(p.last))
	} else if err != nil {
		return err
	}
	if err := r.settle(ctx, b); err != nil {
		return err
	}
	p := r.current()
	if p.last.seq != 0 && !p.last.released && p.sweepAt.IsZero() {
		r.locked(func() { r.progress.sweepAt = time.Now().Add(r.link.Grace) })
	}
	if p.last.seq != 0 && !p.last.released && p.last.writer != r.writerID() {
		r.locked(func() {
			r.progress.rescue = rescue{p.last.seq, time.Now().Add(min(r.link.Grace, maxRescueGrace) * rescueGraces)}
		})
	}
	switch whole, err := hasAllParts(ctx, b, p.last.state); {
	case err != nil:
		return err
	case !whole:
		r.config.Log.Error("a part of the index is missing from the bucket, so all of it is uploaded again; let nothing else delete objects there")
		p.mark = index.Mark{}
		r.locked(func() { r.unsentSince, r.urgent = cmp.Or(r.unsentSince, time.Now()), true })
	}
	next := r.nextManifest()
	next.epoch, next.claimID, next.prior = next.seq, next.id, p.last.claim()
	if err := r.write(ctx, b, next, p.mark); err != nil {
		return err
	}
	// After a long stall, the number may have been free only because another's manifest had been deleted.
	if err := r.confirm(ctx, b); err != nil {
		return err
	}
	r.epoch, r.nextPart = next.seq, 0
	return nil
}

// placeOf tells a DATA from its copies by its path and inode. It leaves out the host's name, which a container changes at each start.
func placeOf(data disk.Dir) string {
	place := data.Path(".")
	if resolved, err := filepath.EvalSymlinks(place); err == nil {
		place = resolved
	}
	if dir, err := data.OpenRaw(".", os.O_RDONLY); err == nil {
		defer dir.Close()
		if info, err := dir.Stat(); err == nil {
			place = fmt.Sprint(place, "\x00", info.Sys().(*syscall.Stat_t).Ino)
		}
	}
	return place
}

func (r *Replica) writerID() uint64 { return xxh3.HashStringSeed(r.place, r.link.Writer) }

func (r *Replica) isHeldByAnother(m manifest) bool {
	return m.seq != 0 && !m.released && m.writer != r.writerID() && !r.config.TakeOver
}

// confirm fails with ErrOutOfDate unless the newest manifest is this DATA's.
func (r *Replica) confirm(ctx context.Context, b *bucket.Client) error {
	last := r.current().last
	head, err := readHead(ctx, b, last.seq)
	// The next manifest mends the damage.
	if errors.Is(err, errBadObject) && last.seq != 0 {
		if newest, listErr := newestFrom(ctx, b, last.seq); listErr == nil && newest == last.seq {
			return nil
		}
	}
	if err != nil {
		return err
	}
	return r.checkOwn(ctx, b, head)
}

// confirmCheaply takes one request and no listing. A successor's claim is always in the next place, and stays there.
func (r *Replica) confirmCheaply(ctx context.Context, b *bucket.Client) error {
	_, err := b.Get(ctx, manifestKey(r.current().last.seq+1))
	if errors.Is(err, bucket.ErrNotFound) {
		return nil
	} else if err != nil {
		return err
	}
	return r.confirm(ctx, b)
}

// confirmNotSetBack takes no listing while all is well.
func (r *Replica) confirmNotSetBack(ctx context.Context, b *bucket.Client) error {
	last := r.current().last
	found, err := getManifest(ctx, b, last.seq)
	if err == nil && found.id != last.id || errors.Is(err, bucket.ErrNotFound) || errors.Is(err, errBadObject) {
		return r.confirm(ctx, b)
	}
	return err
}

// nextManifest has the state of the last.
func (r *Replica) nextManifest() manifest {
	last := r.current().last
	host, _ := os.Hostname() // The path alone still helps.
	return manifest{
		store: r.link.Store, seq: last.seq + 1, id: newID(), epoch: r.epoch, claimID: last.claimID, prior: last.prior, writer: r.writerID(),
		holder: printable(host + ":" + r.dir.Path(".")), time: time.Now(), grace: r.link.Grace, state: last.state,
	}
}

// write makes a manifest current, whose state ends at a mark.
func (r *Replica) write(ctx context.Context, b *bucket.Client, next manifest, mark index.Mark) error {
	r.locked(func() { r.progress.pending, r.progress.pendingMark = next, mark })
	return r.settle(ctx, b)
}

// settle writes the pending manifest, if there is one. Since a write that failed may yet arrive,
// DATA records it first, and repeats it until the bucket has said whose that number is.
func (r *Replica) settle(ctx context.Context, b *bucket.Client) error {
	p := r.current()
	next := p.pending
	if next.seq == 0 {
		return nil
	}
	if err := r.save(p); err != nil {
		return err
	}
	err := b.Create(ctx, manifestKey(next.seq), next.encode())
	if errors.Is(err, bucket.ErrExists) {
		var found manifest
		if found, err = getManifest(ctx, b, next.seq); err == nil && found.id != next.id {
			return r.checkOwn(ctx, b, found)
		} else if errors.Is(err, bucket.ErrNotFound) {
			return fmt.Errorf("%w: manifest %d has come and gone", ErrOutOfDate, next.seq)
		}
	}
	if err != nil {
		return err
	}
	err = r.save(progress{last: next, mark: p.pendingMark, sweepAt: p.sweepAt, rescue: p.rescue})
	return errors.Join(err, r.notePublished(ctx, p.last, next))
}

// mayClaim is for a DATA that has not been the writer so far.
func (r *Replica) mayClaim(ctx context.Context, head manifest) error {
	if r.isHeldByAnother(head) {
		return r.errHeld(head)
	}
	return r.probe(ctx)
}

func (r *Replica) probe(ctx context.Context) error {
	if r.probed {
		return nil
	}
	err := bucket.Probe(ctx, r.client)
	if errors.Is(err, bucket.ErrIgnoresConditions) {
		if !r.link.TrustServer {
			return fmt.Errorf("%w, so a second writer could not be kept out; use another server, or mount with -o trustserver and make sure that there is only one", err)
		}
		err = nil
	}
	r.probed = err == nil
	return err
}
