package fs

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"bczfs/fs/internal/kernel"
	"bczfs/store"
)

func (a *adapter) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	status := a.serveEntry(out, func() (store.Attr, error) { return a.store.Lookup(kernel.Dir(in), name) })
	if status == fuse.ENOENT {
		// Node id 0 lets the kernel remember that the name is free.
		out.SetEntryTimeout(cacheTime)
		return fuse.OK
	}
	return status
}

func newInode(in *fuse.InHeader, mode, umask uint32) store.NewInode {
	return store.NewInode{Mode: mode, Umask: umask, UID: in.Uid, GID: in.Gid}
}

func (a *adapter) create(in *fuse.InHeader, name string, inode store.NewInode, out *fuse.EntryOut) fuse.Status {
	return a.serveEntry(out, func() (store.Attr, error) { return a.store.Create(kernel.Dir(in), name, inode) })
}

// Create tells the kernel to use Mknod, after which it has no handle to release.
func (a *adapter) Create(<-chan struct{}, *fuse.CreateIn, string, *fuse.CreateOut) fuse.Status {
	return fuse.ENOSYS
}

func (a *adapter) Tmpfile(_ <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	return a.serve(func() error {
		attr, err := a.store.CreateUnnamed(in.NodeId, newInode(&in.InHeader, in.Mode|syscall.S_IFREG, in.Umask))
		attr.Links = 1 // The kernel takes one away.
		fillEntry(&out.EntryOut, attr)
		out.OpenFlags = fuse.FOPEN_KEEP_CACHE
		return err
	})
}

func (a *adapter) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return a.create(&in.InHeader, name, newInode(&in.InHeader, in.Mode|syscall.S_IFDIR, in.Umask), out)
}

func (a *adapter) Mknod(_ <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	inode := newInode(&in.InHeader, in.Mode, in.Umask)
	inode.Device = in.Rdev
	return a.create(&in.InHeader, name, inode, out)
}

func (a *adapter) Symlink(_ <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	inode := newInode(in, syscall.S_IFLNK|0o777, 0)
	inode.Target = target
	return a.create(in, name, inode, out)
}

func (a *adapter) Readlink(_ <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	var target string
	status := a.serve(func() (err error) {
		target, err = a.store.Readlink(in.NodeId)
		return err
	})
	return []byte(target), status
}

func (a *adapter) Link(_ <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	return a.serveEntry(out, func() (store.Attr, error) { return a.store.Link(in.Oldnodeid, kernel.Dir(&in.InHeader), name) })
}

func (a *adapter) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return a.serve(func() error { return a.store.Unlink(kernel.Dir(in), name) })
}

func (a *adapter) Rmdir(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return a.serve(func() error { return a.store.Rmdir(kernel.Dir(in), name) })
}

var renameModes = map[uint32]store.RenameMode{0: store.Replace, unix.RENAME_NOREPLACE: store.NoReplace, unix.RENAME_EXCHANGE: store.Exchange}

func (a *adapter) Rename(_ <-chan struct{}, in *fuse.RenameIn, oldName, newName string) fuse.Status {
	mode, known := renameModes[in.Flags]
	if !known {
		return fuse.EINVAL
	}
	return a.serve(func() error { return a.store.Rename(kernel.Dir(&in.InHeader), oldName, in.Newdir, newName, mode) })
}

func (a *adapter) FsyncDir(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return a.serve(func() error { return a.store.Sync(in.NodeId) })
}
