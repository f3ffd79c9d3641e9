package store

import (
	"cmp"
	"context"
	"syscall"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
	"bczfs/store/internal/report"
	"bczfs/store/internal/room"
)

// Quota is a directory's limits, and how much of them is used.
type Quota = report.Quota

var (
	errQuotaOnFile = refusal.New(syscall.ENOTDIR, "a quota is on a directory; name the one that holds this file")
	errNoQuota     = refusal.New(syscall.ENODATA, "it has no quota of its own; bczfs quota list shows those that apply")
)

// WithinQuotas tries a request again while a deleted file, which the caller is about to release, may be all that is in its way.
func (s *Store) WithinQuotas(request func() error) error {
	return s.catalog.WithinQuotas(s.watcher.CatchUp, request)
}

// settleQuotas takes in the releases of deleted files that are on their way.
func (s *Store) settleQuotas() { s.catalog.SettleQuotas(s.watcher.CatchUp) }

// SetQuota limits the sizes of the files under a directory, and the number of names there. A limit of 0 is not set.
// It may be less than is used. The quota is durable on return.
func (s *Store) SetQuota(ctx context.Context, dir uint64, bytes, files int64) (Quota, error) {
	if bytes < 0 || files < 0 {
		return Quota{}, refusal.ErrInvalid
	}
	err := s.catalog.View(func(tx *catalog.Tx) error { return checkQuotaDir(tx, dir) })
	if err = cmp.Or(err, s.room.AdmitRecords(room.NodeBytes)); err != nil {
		return Quota{}, err
	}
	drop, err := s.catalog.Census(ctx, dir)
	if err != nil {
		return Quota{}, err
	}
	err = s.room.Update(func(tx *catalog.Tx) error {
		if err := checkQuotaDir(tx, dir); err != nil {
			return err
		}
		tx.Quotas().Set(tx.Edit(dir), record.Use{Bytes: cmp.Or(bytes, record.NoLimit), Files: cmp.Or(files, record.NoLimit)})
		return nil
	})
	if drop(); err != nil {
		return Quota{}, err
	}
	// What was buffered before counts once it is stored. If it cannot be, its writer is told.
	_ = s.buffers.FlushAll()
	if err := s.commit(); err != nil {
		return Quota{}, err
	}
	s.settleQuotas()
	over, err := s.catalog.QuotasOver(dir)
	if err != nil || len(over) == 0 || over[0].Dir != dir {
		return Quota{}, cmp.Or(err, refusal.ErrNotFound)
	}
	return report.QuotaAt(".", over[0].Quota), nil
}

func checkQuotaDir(tx *catalog.Tx, ino uint64) error {
	if record.IsPast(ino) {
		return catalog.ErrPast
	}
	node := tx.Node(ino)
	if node != nil && !node.IsDir() {
		return errQuotaOnFile
	}
	_, err := catalog.LiveDir(node)
	return err
}

// UnsetQuota takes a directory's own quota away, durably. It works on a full disk, unless a snapshot must keep the directory as it is.
func (s *Store) UnsetQuota(dir uint64) error {
	err := s.room.Shrink(func(tx *catalog.Tx) error {
		if err := checkQuotaDir(tx, dir); err != nil || tx.Quotas().Unset(tx.Edit(dir)) {
			return err
		}
		return errNoQuota
	})
	if err != nil {
		return err
	}
	return s.commit()
}

// Quotas lists the quotas above an inode, on it and under it.
func (s *Store) Quotas(ctx context.Context, ino uint64, viewer Viewer) ([]Quota, error) {
	if err := checkLive(ino); err != nil {
		return nil, err
	}
	s.settleQuotas()
	return s.reports().Quotas(ctx, ino, viewer)
}
