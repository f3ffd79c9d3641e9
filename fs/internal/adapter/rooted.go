package adapter

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"bczfs/fs/internal/kernel"
)

// rooted shows a snapshot's directory as the root of a read-only mount. The kernel's id for a root is
// always 1, so each request that such a mount can make about a directory is translated.
type rooted struct {
	*Adapter
	root uint64
}

// RootedAt returns the filesystem whose root is a directory that never changes. It must be mounted
// read-only and without file handles, whose lookups of ".." would lead out.
func (a *Adapter) RootedAt(dir uint64) kernel.Filesystem { return rooted{a, dir} }

func (r rooted) translate(in *fuse.InHeader) {
	if kernel.Dir(in) == fuse.FUSE_ROOT_ID {
		in.NodeId = r.root
	}
}

func (r rooted) Lookup(cancel <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	r.translate(in)
	return r.Adapter.Lookup(cancel, in, name, out)
}

func (r rooted) GetAttr(cancel <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	r.translate(&in.InHeader)
	status := r.Adapter.GetAttr(cancel, in, out)
	if in.NodeId == r.root && status == fuse.Status(syscall.ESTALE) {
		// The snapshot has been deleted. Commands must still be able to open the mount, to unmount it.
		in.NodeId = fuse.FUSE_ROOT_ID
		return r.Adapter.GetAttr(cancel, in, out)
	}
	return status
}

func (r rooted) ReadDir(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	r.translate(&in.InHeader)
	return r.Adapter.ReadDir(cancel, in, out)
}

func (r rooted) ReadDirPlus(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	r.translate(&in.InHeader)
	return r.Adapter.ReadDirPlus(cancel, in, out)
}

func (r rooted) GetXAttr(cancel <-chan struct{}, in *fuse.InHeader, name string, into []byte) (uint32, fuse.Status) {
	r.translate(in)
	n, status := r.Adapter.GetXAttr(cancel, in, name, into)
	if in.NodeId == r.root && status == fuse.Status(syscall.ESTALE) {
		return 0, fuse.ENODATA // The kernel asks for the ACL on the way in.
	}
	return n, status
}

func (r rooted) ListXAttr(cancel <-chan struct{}, in *fuse.InHeader, into []byte) (uint32, fuse.Status) {
	r.translate(in)
	return r.Adapter.ListXAttr(cancel, in, into)
}
