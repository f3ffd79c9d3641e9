// Package adapter turns the kernel's requests into store calls, and errors into errnos.
//
// The daemon hears of every change to its store, so the kernel may cache names,
// attributes and data for as long as it likes, and on a private mount
// needs no round trip to open or close a file. A node id is an inode number.
// What must be done about the kernel's shortcomings is left to the package quirks.
package adapter

import (
	"cmp"
	"context"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"bczfs/fs/internal/control"
	"bczfs/fs/internal/kernel"
	"bczfs/fs/internal/prefetch"
	"bczfs/fs/internal/quirks"
	"bczfs/store"
)

const (
	cacheTime = 24 * time.Hour
	// bufferedCacheTime lets du see a file shrink once it is encoded.
	bufferedCacheTime = time.Second
	preferredIOBytes  = 128 << 10
	blockBytes        = 4096
)

// Adapter answers the requests of a mount of the live store.
type Adapter struct {
	common
	store  *store.Store
	config Config
	// Flags are those of mount(2) that are in force.
	Flags atomic.Uintptr
	// Quirks is there once the kernel is connected.
	Quirks    *quirks.Mount
	numbering numbering
	// ending says that the mount is about to be cut off.
	ending atomic.Bool
}

// Config describes a mount.
type Config struct {
	quirks.Config
	// Handles says whether to give out file handles. If it is nil, they are given out where that is harmless.
	Handles *bool
	// Thaw is called when the store refuses a change as frozen.
	Thaw func()
	// Freeze is called within a remount that may make the mount read-only, with a function that waits for its end.
	Freeze func(await func())
}

// New returns an adapter that passes commands on to a server.
func New(opened *store.Store, commands *control.Server, config Config) *Adapter {
	a := &Adapter{store: opened, config: config}
	a.RawFileSystem, a.log, a.control = fuse.NewDefaultRawFileSystem(), config.Log, commands
	a.read, a.waits.RemoteStatus = opened.Read, opened.RemoteStatus
	// A stat must not wait for the bucket.
	impatient, cancel := context.WithCancel(context.Background())
	cancel()
	a.prefetcher = prefetch.New(prefetch.Files{
		Known: opened.Retained,
		Read:  func(ino uint64, into []byte) (int, error) { return opened.Read(impatient, ino, 0, into) },
		Give: func(ino uint64, data []byte) {
			a.Quirks.NoteCached(ino)
			a.connection.Give(ino, data)
		},
	})
	a.config.Changing = a.prefetcher.Release
	return a
}

func (a *Adapter) Connect(connection *kernel.Connection) *fuse.MountOptions {
	a.Quirks = quirks.New(a.store, connection, a.config.Config)
	var chosen, refused uint64 = fuse.CAP_NO_EXPORT_SUPPORT, 0
	if *cmp.Or(a.config.Handles, new(quirks.HandlesAreHarmless(connection))) {
		chosen = fuse.CAP_EXPORT_SUPPORT
	}
	if a.config.WriteBack {
		// A listing can be out of date on arrival, and the kernel would then keep a wrong size for good.
		chosen, refused = chosen|fuse.CAP_WRITEBACK_CACHE, fuse.CAP_READDIRPLUS
	}
	return a.connect(connection, chosen, refused)
}

// GatherForGood takes in all changed pages before the connection ends. A program that stores into a mapping afterwards gets SIGBUS.
func (a *Adapter) GatherForGood() {
	a.ending.Store(true)
	a.Quirks.Drop()
}

func kernelAttr(attr store.Attr) fuse.Attr {
	return fuse.Attr{
		Ino: attr.Ino, Size: uint64(attr.Size), Blocks: uint64(attr.StoredBytes+511) / 512, Blksize: preferredIOBytes,
		Mode: attr.Mode, Nlink: attr.Links, Owner: fuse.Owner{Uid: attr.UID, Gid: attr.GID}, Rdev: attr.Device,
		Atime: uint64(attr.Atime.Unix()), Atimensec: uint32(attr.Atime.Nanosecond()),
		Mtime: uint64(attr.Mtime.Unix()), Mtimensec: uint32(attr.Mtime.Nanosecond()),
		Ctime: uint64(attr.Ctime.Unix()), Ctimensec: uint32(attr.Ctime.Nanosecond()),
	}
}

// fillAttr returns how long the kernel may keep the attributes. With them it can let a program open the file.
func (a *Adapter) fillAttr(out *fuse.Attr, attr store.Attr) time.Duration {
	a.prefetcher.Release(attr.Ino)
	if *out = kernelAttr(attr); a.config.WriteBack {
		// The kernel may hold data, and tar takes a file with no blocks for one hole.
		out.Blocks = max(out.Blocks, 1)
		if attr.Mode&syscall.S_IFMT == syscall.S_IFREG {
			a.Quirks.NoteCached(attr.Ino)
		}
	}
	// The same goes for what a mapping has stored into a file that is all hole.
	hollow := attr.Mode&syscall.S_IFMT == syscall.S_IFREG && attr.Size > 0 && out.Blocks == 0
	if hollow && a.Quirks.IsSuspect(attr.Ino) {
		out.Blocks = 1
	}
	switch {
	case hollow:
		// It can be mapped at any time.
		return 0
	case hasSetID(attr):
		// A write clears these bits without the kernel hearing of it.
		return 0
	case attr.Buffered:
		return bufferedCacheTime
	}
	return cacheTime
}

func (a *Adapter) fillEntry(out *fuse.EntryOut, attr store.Attr) {
	out.NodeId = attr.Ino
	out.SetEntryTimeout(cacheTime)
	out.SetAttrTimeout(a.fillAttr(&out.Attr, attr))
}

// giveEntry answers with an inode that a store call has returned, and counts the kernel's reference to it.
func (a *Adapter) giveEntry(out *fuse.EntryOut, attr store.Attr, err error) error {
	if err == nil {
		a.store.Retain(attr.Ino)
		a.fillEntry(out, attr)
	}
	return err
}

// Forget is also how a deleted file's last close arrives.
func (a *Adapter) Forget(ino, count uint64) {
	a.prefetcher.Release(ino)
	a.Quirks.Forget(ino, count)
}

func (a *Adapter) StatFs(_ <-chan struct{}, in *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	space, err := a.store.SpaceAt(in.NodeId)
	*out = kernelSpace(space)
	return a.status(err)
}

func kernelSpace(space store.Space) fuse.StatfsOut {
	// df shows as used what is not free. What the disk and the store set aside is free, but not available.
	free := max(space.CapacityBytes-space.UsedBytes, space.FreeBytes)
	// Inodes are limited only by space, of which one takes well under a kilobyte.
	freeInodes := uint64(space.FreeBytes) / 1024
	if space.MaxInodes > 0 {
		freeInodes = uint64(space.MaxInodes - space.Inodes)
	}
	return fuse.StatfsOut{
		Blocks: uint64(space.CapacityBytes) / blockBytes, Bfree: uint64(free) / blockBytes, Bavail: uint64(space.FreeBytes) / blockBytes,
		Files: uint64(space.Inodes) + freeInodes, Ffree: freeInodes,
		Bsize: blockBytes, Frsize: blockBytes, NameLen: store.MaxNameBytes,
	}
}
