// Package prefetch puts small files into the kernel's page cache ahead of a program that reads its way through a tree.
//
// The kernel copies such bytes over any page that it has, even a dirty one, and waits for any that is locked. So a file
// is given only while no program can have it open. The listing that first tells the kernel of it marks its attributes
// as expired, which guards it: the kernel must ask for them before it lets anyone in, and the answer ends the guard.
package prefetch

import (
	"maps"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// maxFileBytes is the largest file that is given. A larger one's requests are few for its size.
	maxFileBytes = 256 << 10
	// maxGuarded bounds the files that are remembered.
	maxGuarded = 1 << 14
	// leadFiles is how far to get ahead of a walker.
	leadFiles = 4
)

// Files is what the kernel and the store are asked for.
type Files struct {
	// Known reports whether the kernel may have an inode.
	Known func(ino uint64) bool
	// Read fills into from the start of a file.
	Read func(ino uint64, into []byte) (int, error)
	// Give puts a whole file into the page cache.
	Give func(ino uint64, data []byte)
}

// Prefetcher is safe for concurrent use.
type Prefetcher struct {
	files   Files
	buffers sync.Pool
	// busy says that a walker may have a file to be given.
	busy atomic.Bool

	mu      sync.Mutex
	sent    sync.Cond
	guarded map[uint64]*file
	walkers walkers
}

type file struct {
	ino    uint64
	size   int
	walker *walker
	// previous and next are its neighbours in the listing.
	previous, next uint64
	// taken says that it has been given, or tried. The kernel is copying it while sending is set.
	taken, sending bool
}

func New(files Files) *Prefetcher {
	p := &Prefetcher{files: files, guarded: map[uint64]*file{}}
	p.sent.L, p.buffers.New = &p.mu, func() any { return new([maxFileBytes + 1]byte) }
	return p
}

// Guard reports whether a listing must mark a file's attributes as expired. It must be asked before the file counts as known.
func (p *Prefetcher) Guard(thread uint32, dir, ino uint64, size int64) bool {
	if size == 0 || size > maxFileBytes {
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	w := p.walkers.find(thread, time.Now())
	if w == nil || w.guards == 0 || p.guarded[ino] != nil || p.files.Known(ino) {
		return false
	}
	if len(p.guarded) >= maxGuarded {
		maps.DeleteFunc(p.guarded, func(_ uint64, f *file) bool { return !f.sending })
	}
	f := &file{ino: ino, size: int(size), walker: w}
	if last := p.guarded[w.lastGuarded]; last != nil && w.dir == dir {
		f.previous, last.next = last.ino, ino
	} else {
		w.firstGuarded = ino
	}
	p.guarded[ino], w.dir, w.lastGuarded = f, dir, ino
	w.guards--
	return true
}

// ListedAll notes that the kernel has had all of a directory's entries.
func (p *Prefetcher) ListedAll(thread uint32, dir uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if w := p.walkers.find(thread, time.Now()); w != nil && w.dir == dir {
		p.lead(w, w.firstGuarded)
	}
}

// Reached notes that a program wants a file's attributes. If it is likely to read the file next, that is given now.
func (p *Prefetcher) Reached(ino uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	f := p.guarded[ino]
	if f == nil {
		return
	}
	w := f.walker
	w.refresh(time.Now())
	if p.guarded[f.previous] == nil {
		p.lead(w, f.next)
	}
	switch {
	case f.taken:
	case w.credit > 0:
		p.give(f)
	default:
		w.test(ino)
	}
}

// Reading notes a read at the start of a file.
func (p *Prefetcher) Reading(thread uint32, ino uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.walkers.noteRead(thread, ino, time.Now())
}

// Release ends a file's guard. It must come before any answer with its attributes, and before any change to it is announced.
// The request must hold no page's lock.
func (p *Prefetcher) Release(ino uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for p.guarded[ino] != nil && p.guarded[ino].sending {
		p.sent.Wait()
	}
	delete(p.guarded, ino)
}

func (p *Prefetcher) lead(w *walker, from uint64) {
	if w.ahead = from; w.credit > 0 && from != 0 {
		p.busy.Store(true)
	}
}

// HasWork reports whether Work may have anything to do.
func (p *Prefetcher) HasWork() bool { return p.busy.Load() }

// Work gives one file ahead of a walker.
func (p *Prefetcher) Work() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, w := range p.walkers {
		if f := p.nextAhead(w); f != nil {
			p.give(f)
			return
		}
	}
	p.busy.Store(false)
}

func (p *Prefetcher) nextAhead(w *walker) *file {
	if w == nil || w.credit == 0 {
		return nil
	}
	f := p.guarded[w.ahead]
	for n := 0; f != nil && n < leadFiles; n, f = n+1, p.guarded[f.next] {
		if !f.taken {
			return f
		}
	}
	return nil
}

// give leaves a file that it cannot read for its reader to find. The caller holds mu, which it lets go of meanwhile.
func (p *Prefetcher) give(f *file) {
	f.taken = true
	f.walker.credit--
	buffer := p.buffers.Get().(*[maxFileBytes + 1]byte)
	defer p.buffers.Put(buffer)
	var n int
	var err error
	// The listing may have been out of date, and the kernel would fill up the last page with zeros.
	p.unlocked(func() { n, err = p.files.Read(f.ino, buffer[:f.size+1]) })
	if err != nil || n != f.size || p.guarded[f.ino] != f {
		return
	}
	f.sending = true
	p.unlocked(func() { p.files.Give(f.ino, buffer[:n]) })
	f.sending = false
	p.sent.Broadcast()
}

func (p *Prefetcher) unlocked(call func()) {
	p.mu.Unlock()
	defer p.mu.Lock()
	call()
}
