package fs

import (
	"github.com/hanwen/go-fuse/v2/fuse"

	"bczfs/store"
)

func (a *adapter) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	return a.serve(func() error {
		attr, err := a.store.Attr(in.NodeId)
		out.SetTimeout(fillAttr(&out.Attr, attr))
		return err
	})
}

func (a *adapter) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	return a.serve(func() error {
		change := attrChange(in)
		if change == (store.AttrChange{}) {
			// This is chown(-1, -1), or the kernel's notice before a write to a setuid file.
			attr, err := a.store.Attr(in.NodeId)
			if err != nil {
				return err
			}
			change.DropPrivileges = in.Caller.Uid == attr.UID || in.Caller.Uid == 0
		}
		attr, err := a.store.SetAttr(in.NodeId, change)
		out.SetTimeout(fillAttr(&out.Attr, attr))
		return err
	})
}

func attrChange(in *fuse.SetAttrIn) store.AttrChange {
	change := store.AttrChange{DropPrivileges: in.Valid&fuse.FATTR_KILL_SUIDGID != 0}
	if mode, ok := in.GetMode(); ok {
		change.Mode = &mode
	}
	if uid, ok := in.GetUID(); ok {
		change.UID = &uid
	}
	if gid, ok := in.GetGID(); ok {
		change.GID = &gid
	}
	if size, ok := in.GetSize(); ok {
		change.Size = new(int64(size))
	}
	if atime, ok := in.GetATime(); ok {
		change.Atime = &atime
	}
	if mtime, ok := in.GetMTime(); ok {
		change.Mtime = &mtime
	}
	return change
}

// dropPrivileges clears setuid and setgid before a file's contents change.
func (a *adapter) dropPrivileges(ino uint64) error {
	attr, err := a.store.Attr(ino)
	if err == nil && attr.Privileged() {
		_, err = a.store.SetAttr(ino, store.AttrChange{DropPrivileges: true})
	}
	return err
}

// dropPrivilegesFor is for the requests in which the kernel does not say whether the caller may keep them.
func (a *adapter) dropPrivilegesFor(caller fuse.Caller, ino uint64) error {
	if caller.Uid == 0 {
		return nil
	}
	return a.dropPrivileges(ino)
}
