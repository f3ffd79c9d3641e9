package quirks

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"bczfs/store"
)

// A write that comes from the kernel's cache is of a program that has been told that all is well.
// Every kernel tells of a refusal only at fsync and msync, and to whoever closes the file first.

// WriteRefused must come before the answer to a write that has failed.
func (m *Mount) WriteRefused(in *fuse.WriteIn, bytes int, status fuse.Status) {
	switch {
	case in.WriteFlags&fuse.WRITE_CACHE == 0:
		// The kernel has copied the bytes into its cache already, and newer ones leave them there.
		m.connection.ForgetWritten(in.NodeId, int64(in.Offset), int64(bytes))
	case store.InSnapshot(in.NodeId):
		// The kernel lets such a file be mapped for writing on a private mount, and would keep the changed pages.
		m.forgetLater(in.NodeId)
	case status != fuse.Status(syscall.ESTALE): // A restore has removed that file, and its next sync says so.
		m.lost(in.NodeId, status)
	}
}

// TakeLoss returns, once, why the file with a name has lost a write, or 0. Such a file must not replace a good one unnoticed.
func (m *Mount) TakeLoss(dir uint64, name string) syscall.Errno {
	if !m.losses.exist() {
		return 0
	}
	attr, _ := m.store.Lookup(dir, name) // The rename meets any failure.
	return m.losses.take(attr.Ino)
}

// lost is for a write from the cache that is about to be refused.
func (m *Mount) lost(ino uint64, status fuse.Status) {
	// The kernel would keep the changed pages.
	defer m.forgetLater(ino)
	path := sync.OnceValue(func() string { return m.store.Path(ino) })
	if m.losses.note(ino, syscall.Errno(status), path) {
		m.Log.Warn("a file has lost writes that the kernel held", "path", path(), "inode", ino, "error", syscall.Errno(status))
	}
	m.alarm(ino)
}

// forgetLater drops a file's pages once the request has been answered. Calls that come together share a notice.
func (m *Mount) forgetLater(ino uint64) {
	if !m.forgetting.Has(ino) {
		m.forgetting.Add(ino)
		go func() {
			m.connection.ForgetContents(ino)
			m.forgetting.removeUnless(ino, func(uint64) bool { return false })
		}()
	}
}

const (
	// alarmInterval keeps the many refusals of one file from each searching all processes.
	alarmInterval = 50 * time.Millisecond
	// alarmTime ends the wait for a search that is stuck behind the request itself. The search goes on.
	alarmTime = time.Second
)

// alarm sends SIGBUS to those who have the file mapped for writing, as a kernel filesystem does when it has no room for a page.
func (m *Mount) alarm(ino uint64) {
	if last := m.lastAlarm.Load(); last != nil && last.ino == ino && time.Since(last.at) < alarmInterval {
		return
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		eachMapper(fileID{Device: m.connection.DeviceNumber(), Ino: ino}, func(pid int) {
			_ = syscall.Kill(pid, syscall.SIGBUS) // It may have ended.
		})
	}()
	select {
	case <-done:
	case <-time.After(alarmTime):
	}
	m.lastAlarm.Store(&alarmed{ino, time.Now()})
}

type alarmed struct {
	ino uint64
	at  time.Time
}

// ErrLost is wrapped by the report of pages that were refused after their programs had been told that all is well.
var ErrLost = errors.New("some writes that the kernel held, for a mapping or the option writeback, were refused and are lost")

const maxNamed = 10

// losses is safe for concurrent use.
type losses struct {
	mu sync.Mutex
	// files has why each has lost a page, while the kernel knows it.
	files map[uint64]syscall.Errno
	// untold has the paths of the first that no report has named, and cause why the last of them lost one.
	untold map[uint64]string
	cause  syscall.Errno
}

// note reports whether this is news. It asks for the path only then.
func (l *losses) note(ino uint64, cause syscall.Errno, path func() string) (news bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.files == nil {
		l.files, l.untold = map[uint64]syscall.Errno{}, map[uint64]string{}
	}
	news = l.files[ino] == 0
	if _, named := l.untold[ino]; !named && len(l.untold) <= maxNamed {
		l.untold[ino] = path()
	}
	l.files[ino], l.cause = cause, cause
	return news
}

// exist reports whether take might return something.
func (l *losses) exist() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.files) > 0
}

// take returns why a file has lost a page, once, or 0.
func (l *losses) take(ino uint64) syscall.Errno {
	l.mu.Lock()
	defer l.mu.Unlock()
	defer delete(l.files, ino)
	return l.files[ino]
}

// Lost names the files that have lost pages since it was last called, or returns nil.
func (m *Mount) Lost() error {
	l := &m.losses
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.untold) == 0 {
		return nil
	}
	defer clear(l.untold)
	var paths []string
	for _, path := range l.untold {
		paths = append(paths, fmt.Sprintf("%q", path))
	}
	if slices.Sort(paths); len(paths) > maxNamed {
		paths[maxNamed] = "the others that the daemon's log names"
	}
	return fmt.Errorf("%w (%w); check %s", ErrLost, l.cause, strings.Join(paths, ", "))
}
