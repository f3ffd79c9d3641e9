package snapshots

import (
	"math"
	"time"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/datapath"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/record"
)

// A restore's steps may use the room that writers leave free, so that one who fills the disk does not stop it halfway.

// clone makes a range of target share the same range of source.
func (r *restorer) clone(source, target uint64, part record.Range) (err error) {
	for part.From < part.To && err == nil {
		var step int64
		step, err = r.Writes.CloneStep(source, part.From, target, part.From, part.To-part.From)
		part.From += step
	}
	return err
}

// truncate leaves reservations as they are.
func (r *restorer) truncate(ino uint64, size int64) error {
	if r.Orphans.IsHeld(ino) {
		defer r.Watcher.Resizing(ino)()
	}
	if err := r.Room.AdmitEdit(); err != nil {
		return err
	}
	return r.Writes.Erase(ino, size, datapath.MaxFileBytes, datapath.KeepReserved, func(_ *catalog.Tx, file *catalog.Node, from int64) {
		file.Size = from
		file.Touch(time.Now())
	})
}

// reserve reserves a range of a file. Writers are waiting, so it looks for room only once, and then does without.
func (r *restorer) reserve(ino uint64, part record.Range) error {
	lacking, err := r.Room.Reservations.Lacking(ino, part.From, part.To)
	if err != nil || lacking == 0 || ino == r.unreserved {
		return err
	}
	reserve := func() error { return r.Writes.EditReservations(ino, part.From, part.To, catalog.Reservations.Reserve) }
	if err = r.Room.Reservations.Grant(lacking, reserve); disk.IsFull(err) && !r.madeRoom {
		r.madeRoom = true
		r.Room.MakeRoom()
		err = r.Room.Reservations.Grant(lacking, reserve)
	}
	if disk.IsFull(err) {
		r.unreserved, err = ino, nil
		r.Log.Warn("there is no room to reserve again what a restore has emptied; free some, and call fallocate", "path", r.Catalog.Path(ino), "inode", ino)
	}
	return err
}

// revoke takes back all that a file was granted from an offset on.
func (r *restorer) revoke(ino uint64, from int64) error {
	if err := r.Writes.EditReservations(ino, from, datapath.MaxFileBytes, catalog.Reservations.Unreserve); err != nil {
		return err
	}
	return r.Room.Update(catalog.Editing(ino, func(_ *catalog.Tx, file *catalog.Node) error {
		file.GrantedEnd = from
		return nil
	}))
}

// numbersPerCommit is how many inode numbers a restore takes that a crash could take back.
const numbersPerCommit = 512

// admitNumber comes before each new inode. A file handle must never come to name another file, whatever numbers a crash has taken back.
func (r *restorer) admitNumber() (err error) {
	if r.numbersTaken == 0 {
		err = r.Room.Update(func(tx *catalog.Tx) error {
			tx.SkipInodeNumbers(math.MaxUint16)
			return nil
		})
	}
	if err == nil && r.numbersTaken%numbersPerCommit == 0 {
		err = r.Room.Commit()
	}
	r.numbersTaken++
	return err
}

// inodeChanged is called outside any transaction. Tighter permissions must show at once; other notices wait for the gate to open.
func (r *restorer) inodeChanged(ino uint64) {
	r.Watcher.Attributes(ino)
	r.gate.inodeChanged(ino)
}
