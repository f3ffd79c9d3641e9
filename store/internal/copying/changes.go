package copying

import (
	"cmp"
	"slices"
	"time"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/room"
	"bczfs/store/internal/snapshots"
	"bczfs/store/internal/watch"
)

// enter waits for a restore that holds off any of the changes. leave must follow.
func (c *copier) enter(subjects []watch.Subject) (leave func(), err error) {
	var passes []snapshots.Pass
	leave = func() {
		for _, pass := range passes {
			pass.Leave()
		}
		passes = nil
	}
	for len(passes) < len(subjects) {
		intent := snapshots.Intent{Subjects: [2]watch.Subject{subjects[len(passes)]}}
		pass, held, err := c.Snapshots.Enter(intent)
		if err != nil {
			// A name that a restore has changed is refused once, for the kernel's sake.
			pass, held, err = c.Snapshots.Enter(intent)
		}
		if held == nil && err == nil {
			passes = append(passes, pass)
			continue
		}
		if leave(); err != nil {
			return nil, err
		}
		select {
		case <-held:
		case <-c.ctx.Done():
			return nil, c.ctx.Err()
		}
	}
	return leave, nil
}

// tell has the kernel forget what it knows of some names, their directories, and other inodes.
func (c *copier) tell(names []watch.Subject, inos ...uint64) {
	for _, name := range names {
		inos = append(inos, name.Ino)
	}
	names = slices.DeleteFunc(names, func(subject watch.Subject) bool { return subject.Name == "" })
	slices.Sort(inos)
	c.Watcher.Restored(watch.Restored{Names: names, Inodes: slices.Compact(inos), Copied: true})
}

// change runs a transaction on some subjects once no restore holds it off, and then tells the kernel of those and of the others that it has noted.
func (im *importer) change(subjects []watch.Subject, others *[]uint64, edit func(*catalog.Tx) error) error {
	leave, err := im.enter(subjects)
	if err != nil {
		return err
	}
	err = im.Room.Update(edit)
	if leave(); err == nil {
		im.tell(subjects, *others...)
		if len(*others) > 0 {
			im.Orphans.Task.Wake()
		}
	}
	return err
}

// makeAt runs a transaction that may make one inode under a name. That returns what it has replaced.
func (im *importer) makeAt(at watch.Subject, edit func(tx *catalog.Tx, dir *catalog.Node, ino uint64) (old *catalog.Node, err error)) error {
	ino, err := im.takeInos(1)
	if err = cmp.Or(err, im.Room.AdmitRecords(room.NodeBytes)); err != nil {
		return err
	}
	var replaced []uint64
	return im.change([]watch.Subject{at}, &replaced, func(tx *catalog.Tx) error {
		old, err := edit(tx, tx.Edit(at.Ino), ino)
		if old != nil {
			replaced = []uint64{old.Ino}
		}
		return err
	})
}

func replaceName(tx *catalog.Tx, dir *catalog.Node, name string, old, node *catalog.Node) error {
	now := time.Now()
	if old != nil {
		old = tx.Edit(old.Ino)
	}
	if tx.Err() != nil {
		return tx.Err()
	}
	if old != nil {
		tx.RemoveName(dir, name, old, now)
	}
	return tx.AddName(dir, name, node, now)
}
