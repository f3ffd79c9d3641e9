package catalog

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"bczfs/store/internal/record"
)

// A census sums the use of a tree in steps, depth first and by inode number. It reads directories, and no file but those
// that have reservations. Meanwhile each transaction adds what it changes in the part that has been counted, so the sum is
// exact when the walk ends, and stays so until it is dropped. Nothing is stored, so a crash leaves nothing half done.
type census struct {
	top uint64
	use record.Use
	// The walk begins once all files with reservations have been read. nextReserving is the first that has not.
	begun         bool
	nextReserving uint64
	// overhangs has what those are charged past their ends, and overhangIn its sums by directory.
	overhangs  map[uint64]overhang
	overhangIn map[uint64]int64
	// path leads from top to the directory whose subdirectories are being counted, and is empty at the end.
	path []uint64
	// next has, for each directory on path, the number below which its subdirectories have been reached.
	next map[uint64]uint64
	// ended is closed once the walk has ended or been given up.
	ended chan struct{}
}

type overhang struct {
	home  uint64
	bytes int64
}

func overhangOf(file *record.Inode) overhang {
	return overhang{file.Home(), file.Charged() - file.Size}
}

func newCensus(top uint64) *census {
	return &census{top: top, overhangs: map[uint64]overhang{}, overhangIn: map[uint64]int64{}, next: map[uint64]uint64{}}
}

func (c *census) done() bool { return c.begun && len(c.path) == 0 }

func (c *census) setOverhang(file uint64, now overhang) {
	if was, ok := c.overhangs[file]; ok {
		c.overhangIn[was.home] -= was.bytes
		delete(c.overhangs, file)
	}
	if now.bytes > 0 {
		c.overhangIn[now.home] += now.bytes
		c.overhangs[file] = now
	}
}

// begin reads the next file that has reservations, or else starts the walk.
func (c *census) begin(tx *Tx) {
	table := record.In(record.ReservationTable)
	if tx.catalog.quotas.byDir[c.top] == nil {
		for key := range tx.Scan(slices.Clone(table).Number(c.nextReserving).String(), table.End()) {
			ino, _, _ := record.CutNumber(key[len(table):])
			if c.nextReserving = ino + 1; ino == 0 {
				tx.missing("the file of a reservation, inode", ino)
			} else if file := tx.before(ino); file != nil {
				c.setOverhang(ino, overhangOf(file))
			}
			return
		}
	}
	c.begun = true
	if dir := tx.before(c.top); dir != nil {
		c.enter(tx, c.top, dir, tx.Folder(dir.Home(), c.top))
	}
}

// enter counts a directory, and reports whether its subdirectories are yet to be counted.
func (c *census) enter(tx *Tx, ino uint64, dir *record.Inode, folder record.Folder) (descends bool) {
	if q := tx.catalog.quotas.byDir[ino]; q != nil {
		c.use = c.use.Plus(q.Used, 1)
		return false
	}
	c.use.Bytes += c.overhangIn[ino]
	if c.use = c.use.Plus(record.UseOf(dir, folder), 1); dir.Subdirs > 0 {
		c.path, c.next[ino] = append(c.path, ino), 0
	}
	return dir.Subdirs > 0
}

// step counts as much as one transaction may, and reports whether there is more.
func (c *census) step(tx *Tx) (more bool) {
walk:
	for !c.done() && tx.Err() == nil && !tx.Spent() {
		if !c.begun {
			c.begin(tx)
			continue
		}
		parent := c.path[len(c.path)-1]
		tx.checkDepth(&Node{Ino: parent}, len(c.path)-1)
		for ino, folder := range tx.Subdirs(parent, c.next[parent]) {
			c.next[parent] = ino + 1
			if dir := tx.before(ino); dir == nil {
				tx.missing("inode", ino)
			} else if c.enter(tx, ino, dir, folder) || tx.Spent() {
				continue walk
			}
		}
		delete(c.next, parent)
		c.path = c.path[:len(c.path)-1]
	}
	return !c.done()
}

// covers reports whether the census has counted what a directory holds. With a subdirectory it asks about that, as if it were there.
func (c *census) covers(tx *Tx, dir, subdir uint64, state func(uint64) *record.Inode) (covered bool) {
	tx.climb(dir, state, func(above uint64) bool {
		next, onPath := c.next[above]
		covered = onPath && (subdir == 0 || subdir < next) || !onPath && above == c.top && c.begun
		subdir = above
		return !onPath && above != c.top
	})
	return covered
}

// Census sums the use under a directory in steps, and keeps the sum up to date until drop is called.
// Until then a transaction needs no time to move the directory or to give it a quota.
func (c *Catalog) Census(ctx context.Context, dir uint64) (drop func(), err error) {
	table := &c.quotas
	running := newCensus(dir)
	running.ended = make(chan struct{})
	defer close(running.ended)
	drop = func() {
		_ = c.View(func(*Tx) error { // It only keeps updates out.
			table.enrol(running, false)
			return nil
		})
	}
	err = c.ViewInSteps(ctx, func(tx *Tx) bool {
		more := running.step(tx)
		// No update may see a sum that a failure has left short.
		table.enrol(running, tx.Err() == nil)
		return more
	})
	if err != nil {
		drop()
	}
	return drop, err
}

// enrol says whether transactions must keep a census up to date.
func (t *quotaTable) enrol(c *census, kept bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.censuses = slices.DeleteFunc(t.censuses, func(other *census) bool { return other == c }); kept {
		t.censuses = append(t.censuses, c)
	}
	t.noteUse()
}

// useUnder returns the use of a tree before the transaction. If that takes more than a step, it has Apply take a census and try again.
func (tx *Tx) useUnder(dir uint64) record.Use {
	for _, c := range tx.catalog.quotas.censuses {
		if c.top == dir && c.done() {
			return c.use
		}
	}
	c := newCensus(dir)
	if c.step(tx) {
		tx.Fail(&uncountedError{dir: dir})
	}
	return c.use
}

// uncountedError fails a transaction that needs a census of a directory, or else the end of one whose path it would break.
type uncountedError struct {
	dir   uint64
	await <-chan struct{}
}

func (e *uncountedError) Error() string {
	return fmt.Sprintf("directory %d has yet to be counted", e.dir)
}

// applyCounted runs a transaction again until it has the sums that it needs.
func (c *Catalog) applyCounted(edit func(*Tx) error, err error) error {
	for {
		uncounted, ok := errors.AsType[*uncountedError](err)
		switch {
		case !ok:
			return err
		case uncounted.await != nil:
			<-uncounted.await
		default:
			drop, err := c.Census(context.Background(), uncounted.dir)
			if err != nil {
				return err
			}
			defer drop()
		}
		err = c.applyOnce(edit)
	}
}
