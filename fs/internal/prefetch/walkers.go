package prefetch

import "time"

const (
	// pause without a sign of life ends a walk.
	pause = time.Second
	// A thread is suspected of walking after this many reads, and twice as many each time that it was not.
	suspectReads, maxDoubts = 2, 10
	// A walker's window starts at minWindow files, and doubles with each test that it passes.
	minWindow, maxWindow = 4, 256
	// guardsPerFile lets a window's guards last while other directories are walked.
	guardsPerFile = 16
	// maxUnread is how many tests in a row a walker may fail.
	maxUnread = 4
)

// walker is a thread that may be reading all the files that it lists.
//
// The daemon does not hear whether a file that was given is read. So after each window of them one is
// held back as a test, and only a read of that one earns the next window.
type walker struct {
	thread   uint32
	lastSeen time.Time

	reads, doubts int
	// It may have credit more files given, and guards more guarded.
	window, credit, guards int
	tested                 uint64
	unread                 int

	// dir is the directory that it last listed, and ahead the first file that it is expected to reach.
	dir, firstGuarded, lastGuarded, ahead uint64
}

func (w *walker) refresh(now time.Time) {
	if now.Sub(w.lastSeen) > pause {
		w.stop()
	}
	w.lastSeen = now
}

func (w *walker) stop() { *w = walker{thread: w.thread, lastSeen: w.lastSeen, doubts: w.doubts} }

func (w *walker) test(ino uint64) {
	if w.tested != 0 {
		w.window, w.unread = 0, w.unread+1
	}
	if w.tested = ino; w.unread == maxUnread {
		w.doubts = min(w.doubts+1, maxDoubts)
		w.stop()
	}
}

func (w *walker) pass() {
	w.window = min(max(2*w.window, minWindow), maxWindow)
	w.credit, w.guards, w.tested, w.unread = w.window, guardsPerFile*w.window, 0, 0
}

// walkers holds the threads that have read most recently. It is not safe for concurrent use.
type walkers [8]*walker

func (all *walkers) find(thread uint32, now time.Time) *walker {
	for _, w := range all {
		if w != nil && w.thread == thread {
			w.refresh(now)
			return w
		}
	}
	return nil
}

func (all *walkers) noteRead(thread uint32, ino uint64, now time.Time) {
	idlest := 0
	for i, w := range all {
		if w != nil && w.tested == ino {
			w.pass()
			return
		}
		if all[idlest] != nil && (w == nil || w.lastSeen.Before(all[idlest].lastSeen)) {
			idlest = i
		}
	}
	w := all.find(thread, now)
	if w == nil {
		w = &walker{thread: thread, lastSeen: now}
		all[idlest] = w
	}
	if w.reads++; w.guards == 0 && w.reads >= suspectReads<<w.doubts {
		w.reads, w.guards = 0, guardsPerFile*max(w.window, 1)
	}
}
