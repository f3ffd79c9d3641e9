package quirks

import (
	"sync"
	"time"

	"bczfs/fs/internal/kernel"
	"bczfs/store"
)

const echoTime = time.Second

// echoes repeats notices. Every kernel drops one about an inode that it does not have yet, though the
// answer to a lookup, with the old attributes, may be on its way. It would then keep those.
type echoes struct {
	mu     sync.Mutex
	inodes []uint64
}

// changed is for an inode that has changed without a request.
func (m *Mount) changed(ino uint64) {
	m.Changing(ino)
	m.connection.ForgetContents(ino)
	m.echo(ino)
}

func (m *Mount) echo(inos ...uint64) {
	e := &m.echoes
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.inodes = append(e.inodes, inos...); len(e.inodes) > len(inos) || len(inos) == 0 {
		return
	}
	time.AfterFunc(echoTime, func() {
		e.mu.Lock()
		inodes := e.inodes
		e.inodes = nil
		e.mu.Unlock()
		time.Sleep(echoTime)
		for _, ino := range inodes {
			m.connection.ForgetAttributes(ino)
		}
	})
}

// restored returns once the kernel has nothing left from before a restore.
func (m *Mount) restored(changes store.Restored) {
	known := func(ino uint64) bool { return ino == store.Root || m.store.Retained(ino) }
	var notices []kernel.Notice
	for _, name := range changes.Names {
		if known(name.Ino) {
			notices = append(notices, kernel.NameChanged(name.Ino, name.Name))
		}
	}
	for _, ino := range changes.Inodes {
		if known(ino) {
			m.Changing(ino)
			m.raiseSize(ino)
			notices = append(notices, kernel.ContentsChanged(ino))
		}
	}
	m.connection.Tell(notices...)
	if m.echo(changes.Inodes...); changes.Copied {
		return
	}
	if err := m.revisit(changes.Paths); err != nil {
		m.Log.Warn("could not look up what a restore has moved, so a program in such a directory has its old parent until someone does", "error", err)
		return
	}
	m.resized.settle()
}
