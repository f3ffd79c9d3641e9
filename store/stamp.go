package store

import (
	"sync/atomic"
	"time"
)

// stampTime is the usual tick by which Linux's own filesystems keep time.
const stampTime = 4 * time.Millisecond

// lastStamp spares a run of small writes a transaction each. They share a modification
// time only until someone reads or sets it, so no one can miss a change.
// It is set and forgotten inside transactions, which puts the two in order.
type lastStamp struct{ atomic.Pointer[stamp] }

type stamp struct {
	ino uint64
	at  time.Time
}

func (l *lastStamp) set(ino uint64, at time.Time) { l.Store(&stamp{ino, at}) }

func (l *lastStamp) covers(ino uint64) bool {
	last := l.Load()
	return last != nil && last.ino == ino && time.Since(last.at) < stampTime
}

func (l *lastStamp) forget(ino uint64) {
	if last := l.Load(); last != nil && last.ino == ino {
		l.CompareAndSwap(last, nil)
	}
}
