package fs

import "github.com/hanwen/go-fuse/v2/fuse"

// thawing runs a request that changes the store. The kernel sends one only while the mount
// is writable, so a frozen store has yet to hear of a remount.
func (f *filesystem) thawing(request func() fuse.Status) fuse.Status {
	if status := request(); status != fuse.EROFS {
		return status
	}
	f.server.flagsMu.Lock()
	defer f.server.flagsMu.Unlock()
	f.store.Thaw()
	return request()
}

func (f *filesystem) SetAttr(cancel <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	return f.thawing(func() fuse.Status { return f.adapter.SetAttr(cancel, in, out) })
}

func (f *filesystem) Mknod(cancel <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	return f.thawing(func() fuse.Status { return f.adapter.Mknod(cancel, in, name, out) })
}

func (f *filesystem) Mkdir(cancel <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return f.thawing(func() fuse.Status { return f.adapter.Mkdir(cancel, in, name, out) })
}

func (f *filesystem) Create(cancel <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	return f.thawing(func() fuse.Status { return f.adapter.Create(cancel, in, name, out) })
}

func (f *filesystem) Tmpfile(cancel <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	return f.thawing(func() fuse.Status { return f.adapter.Tmpfile(cancel, in, out) })
}

func (f *filesystem) Unlink(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return f.thawing(func() fuse.Status { return f.adapter.Unlink(cancel, in, name) })
}

func (f *filesystem) Rmdir(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return f.thawing(func() fuse.Status { return f.adapter.Rmdir(cancel, in, name) })
}

func (f *filesystem) Rename(cancel <-chan struct{}, in *fuse.RenameIn, from, to string) fuse.Status {
	return f.thawing(func() fuse.Status { return f.adapter.Rename(cancel, in, from, to) })
}

func (f *filesystem) Link(cancel <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	return f.thawing(func() fuse.Status { return f.adapter.Link(cancel, in, name, out) })
}

func (f *filesystem) Symlink(cancel <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return f.thawing(func() fuse.Status { return f.adapter.Symlink(cancel, in, target, name, out) })
}

func (f *filesystem) SetXAttr(cancel <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	return f.thawing(func() fuse.Status { return f.adapter.SetXAttr(cancel, in, name, value) })
}

func (f *filesystem) RemoveXAttr(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return f.thawing(func() fuse.Status { return f.adapter.RemoveXAttr(cancel, in, name) })
}

func (f *filesystem) Fallocate(cancel <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	return f.thawing(func() fuse.Status { return f.adapter.Fallocate(cancel, in) })
}

func (f *filesystem) Write(cancel <-chan struct{}, in *fuse.WriteIn, data []byte) (written uint32, status fuse.Status) {
	f.thawing(func() fuse.Status {
		written, status = f.adapter.Write(cancel, in, data)
		return status
	})
	return written, status
}

func (f *filesystem) CopyFileRange(cancel <-chan struct{}, in *fuse.CopyFileRangeIn) (written uint32, status fuse.Status) {
	f.thawing(func() fuse.Status {
		written, status = f.adapter.CopyFileRange(cancel, in)
		return status
	})
	return written, status
}
