package kernel

import (
	"encoding/binary"

	"golang.org/x/sys/unix"
)

func newNotice(code int32, body []byte) []byte {
	notice := append(make([]byte, outHeaderBytes, outHeaderBytes+len(body)), body...)
	putOutHeader(notice, code, 0)
	return notice
}

// inodeNotice drops an inode's attributes, and its pages from an offset on unless that is negative. A length of 0 means all.
func inodeNotice(ino uint64, from, length int64) []byte {
	var body [24]byte
	binary.NativeEndian.PutUint64(body[:], ino)
	binary.NativeEndian.PutUint64(body[8:], uint64(from))
	binary.NativeEndian.PutUint64(body[16:], uint64(length))
	return newNotice(invalidateInode, body[:])
}

// ForgetAttributes makes the kernel ask for an inode's attributes again.
func (c *Connection) ForgetAttributes(ino uint64) { c.notify(inodeNotice(ino, -1, 0)) }

// ForgetContents also drops a directory's listing, or a file's pages after writing back the dirty ones.
// It must not be called from a request that reads, writes or truncates the inode, for which it would wait.
func (c *Connection) ForgetContents(ino uint64) { c.notifyAndServe(inodeNotice(ino, 0, 0)) }

// ForgetRange is ForgetContents for some of a file's pages.
func (c *Connection) ForgetRange(ino uint64, offset, length int64) {
	c.notifyAndServe(inodeNotice(ino, offset, length))
}

// Store puts bytes over those in the kernel's cache, and raises the size that it knows to their end. It must not be called from a request.
func (c *Connection) Store(ino uint64, offset int64, data []byte) {
	c.notifyAndServe(storeNotice(ino, offset, len(data)), data)
}

// CanGive reports whether the kernel clears the rest of a given file's last page. Older ones show what was there to a mapping.
func (c *Connection) CanGive() bool { return c.minor >= minorOfLinux612 }

// Give is Store for a whole file that no program can have open, so a request may call it.
func (c *Connection) Give(ino uint64, data []byte) {
	// A Stop that is waiting may be waiting for that request.
	if c.stopMu.TryRLock() {
		defer c.stopMu.RUnlock()
		c.notifyUnlessEnded(storeNotice(ino, 0, len(data)), data)
	}
}

// storeNotice is followed by its bytes.
func storeNotice(ino uint64, offset int64, bytes int) []byte {
	var body [24]byte
	binary.NativeEndian.PutUint64(body[:], ino)
	binary.NativeEndian.PutUint64(body[8:], uint64(offset))
	binary.NativeEndian.PutUint32(body[16:], uint32(bytes))
	notice := newNotice(storePages, body[:])
	binary.NativeEndian.PutUint32(notice, uint32(len(notice)+bytes))
	return notice
}

// ForgetName makes the kernel look a name up again. It must not be called from a request.
func (c *Connection) ForgetName(dir uint64, name string) {
	body := make([]byte, 16+len(name)+1)
	binary.NativeEndian.PutUint64(body, dir)
	binary.NativeEndian.PutUint32(body[8:], uint32(len(name)))
	copy(body[16:], name)
	c.notifyAndServe(newNotice(invalidateEntry, body))
}

func (c *Connection) notify(notice ...[]byte) {
	c.closeMu.RLock()
	defer c.closeMu.RUnlock()
	if !c.closed {
		_, _ = unix.Writev(c.device, notice) // It fails for an inode that the kernel does not have, which is as good.
	}
}

// notifyAndServe is for a notice that can wait for requests.
func (c *Connection) notifyAndServe(notice ...[]byte) {
	c.stopMu.RLock()
	defer c.stopMu.RUnlock()
	c.notifyUnlessEnded(notice...)
}

// notifyUnlessEnded leaves room for a worker to answer requests until the notice is through. The caller shares stopMu.
func (c *Connection) notifyUnlessEnded(notice ...[]byte) {
	c.workerCount.Add(-1)
	defer c.workerCount.Add(1)
	select {
	case <-c.ended:
	default:
		c.notify(notice...)
	}
}
