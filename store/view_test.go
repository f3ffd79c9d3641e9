package store

import (
	"errors"
	"os"
	"syscall"
	"testing"
	"time"

	"bczfs/store/internal/catalog"
)

func TestScheduleLeavesAMountedSnapshotForLater(t *testing.T) {
	t.Parallel()
	f, mounted := newFixture(t), "oldest"
	f.options.MayDelete = func(_ *os.File, name string) error {
		if name == mounted {
			return errors.New("it is mounted")
		}
		return nil
	}
	for i, name := range []string{"oldest", "older", "old"} {
		f.must(f.catalog.Apply(func(tx *catalog.Tx) error { tx.Snapshots().Take(name, time.Now().AddDate(i-3, 0, 0), true); return nil }))
	}
	f.must(f.SetSchedule(f.t.Context(), Schedule{Monthly: 1}))
	_, err := f.FindView("oldest")
	f.must(err)
	_, err = f.FindView("older")
	f.refused(err, syscall.ENOENT)
	f.refused(f.DeleteSnapshots(t.Context(), "oldest"), syscall.EBUSY)

	mounted = ""
	_, err = f.snapshots.FollowSchedule(f.t.Context())
	f.must(err)
	_, err = f.FindView("oldest")
	f.refused(err, syscall.ENOENT)
}

func TestViewIsNotOfAnotherSnapshotWithItsNumber(t *testing.T) {
	t.Parallel()
	f, other := newFixture(t), newFixture(t)
	f.take("nightly")
	other.take("nightly")
	id, err := f.FindView("nightly")
	f.must(err)
	_, err = f.View(id)
	f.must(err)
	_, err = other.View(id)
	f.refused(err, syscall.ESTALE)
}
