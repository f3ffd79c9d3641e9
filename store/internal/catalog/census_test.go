package catalog

import (
	"errors"
	"fmt"
	"log/slog"
	"syscall"
	"testing"

	"bczfs/store/internal/disk"
	"bczfs/store/internal/index"
	"bczfs/store/internal/record"
)

func TestChangesBetweenTheStepsOfACensus(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	data := disk.OS(t.TempDir())
	must(index.Create(data, nil))
	db, err := index.Open(data, index.Options{SyncData: func() error { return nil }, NeedsTidy: func() {}, Log: slog.New(slog.DiscardHandler)})
	must(err)
	defer func() { must(db.Close()) }()
	must(Format(db, 0, 0))
	c, err := Open(db, func() {}, func(damage error) error { return damage })
	must(err)

	add := func(dir uint64, name string, mode uint32) (ino uint64) {
		must(c.Apply(func(tx *Tx) error {
			node := tx.NewNode(record.Inode{Mode: mode})
			tx.Link(tx.Edit(dir), name, node)
			ino = node.Ino
			return nil
		}))
		return ino
	}
	top := add(record.RootIno, "top", syscall.S_IFDIR)
	wide, late := add(top, "wide", syscall.S_IFDIR), add(top, "late", syscall.S_IFDIR)
	for i := range stepRecords {
		add(wide, fmt.Sprint(i), syscall.S_IFDIR)
	}
	files := []uint64{add(wide, "counted", syscall.S_IFREG), add(late, "uncounted", syscall.S_IFREG)}

	running := newCensus(top)
	running.ended = make(chan struct{})
	step := func() (more bool) {
		must(c.View(func(tx *Tx) error {
			more = running.step(tx)
			c.quotas.enrol(running, true)
			return nil
		}))
		return more
	}
	if !step() {
		t.Fatal("the census takes only one step")
	}
	for _, ino := range files {
		must(c.Apply(Editing(ino, func(tx *Tx, file *Node) error {
			tx.Reservations().Reserve(file, 0, 100)
			return nil
		})))
	}
	moveWide := func(tx *Tx) error {
		tx.Unlink(tx.Edit(top), "wide", tx.Edit(wide))
		tx.Link(tx.Edit(late), "wide", tx.Edit(wide))
		return nil
	}
	if uncounted, ok := errors.AsType[*uncountedError](c.applyOnce(moveWide)); !ok || uncounted.await == nil {
		t.Errorf("a directory that is half counted does not wait to be moved: %v", uncounted)
	}
	for more := true; more; {
		more = step()
	}
	must(c.Apply(moveWide))
	if want := (record.Use{Bytes: 200, Files: stepRecords + 4}); running.use != want {
		t.Errorf("the census has %+v, want %+v", running.use, want)
	}
}
