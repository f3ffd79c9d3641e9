package adapter

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"bczfs/fs/internal/kernel"
	"bczfs/store"
)

func aboutInode(in *fuse.InHeader) store.Intent {
	return store.Intent{Subjects: [2]store.Subject{{Ino: in.NodeId}}, Caller: in.Pid}
}

func aboutNames(in *fuse.InHeader, first, second store.Subject) store.Intent {
	return store.Intent{Subjects: [2]store.Subject{first, second}, Caller: in.Pid}
}

func nameIn(in *fuse.InHeader, name string) store.Subject {
	return store.Subject{Ino: kernel.Dir(in), Name: name}
}

// change runs a request that changes the store, once the store lets it in.
func (a *Adapter) change(intent store.Intent, request func() error) fuse.Status {
	return a.changeAsOwner(0, intent, request)
}

// changeAsOwner is change for what the kernel may have allowed a user as the inode's owner. A restore may take that back meanwhile.
// ESTALE then makes the kernel look the system call's paths up again, and repeat it.
func (a *Adapter) changeAsOwner(uid uint32, intent store.Intent, request func() error) fuse.Status {
	waited := false
	attempt := func() error {
		pass, held, err := a.store.Enter(intent)
		for ; held != nil; pass, held, err = a.store.Enter(intent) {
			if err, waited = a.waits.Await(held, intent), true; err != nil {
				break
			}
		}
		if err != nil {
			return err
		}
		defer pass.Leave()
		if waited && uid != 0 {
			if attr, err := a.store.Attr(intent.Subjects[0].Ino); err == nil && attr.UID != uid {
				return refuse(syscall.ESTALE)
			}
		}
		return a.store.WithinQuotas(request)
	}
	status := a.status(attempt())
	if status == fuse.EROFS {
		a.config.Thaw()
		status = a.status(attempt())
	}
	return status
}
