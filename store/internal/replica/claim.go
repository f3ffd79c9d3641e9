package replica

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"bczfs/store/internal/bucket"
	"bczfs/store/internal/index"
)

// claim makes this run the writer, and fences all earlier ones. It fails with ErrOutOfDate if another has written since this DATA.
func (r *Replica) claim(ctx context.Context, b *bucket.Client) error {
	if err := r.confirm(ctx, b); err != nil {
		return err
	}
	if err := r.settle(ctx, b); err != nil {
		return err
	}
	p := r.current()
	if p.last.seq != 0 && !p.last.released && p.sweepAt.IsZero() {
		r.locked(func() { r.progress.sweepAt = time.Now().Add(r.link.Grace) })
	}
	next := r.nextManifest()
	next.epoch = next.seq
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
	return r.checkOwn(head)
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

// nextManifest has the state of the last.
func (r *Replica) nextManifest() manifest {
	last := r.current().last
	host, _ := os.Hostname() // The path alone still helps.
	return manifest{
		store: r.link.Store, seq: last.seq + 1, id: newID(), epoch: r.epoch, writer: r.link.Writer,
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
			return r.checkOwn(found)
		} else if errors.Is(err, bucket.ErrNotFound) {
			return fmt.Errorf("%w: manifest %d has come and gone", ErrOutOfDate, next.seq)
		}
	}
	if err != nil {
		return err
	}
	err = r.save(progress{last: next, mark: p.pendingMark, sweepAt: p.sweepAt})
	return errors.Join(err, r.notePublished(ctx, p.last, next))
}
