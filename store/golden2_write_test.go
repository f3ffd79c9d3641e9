package store

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"bczfs/internal/s3test"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/index"
	"bczfs/store/internal/record"
)

var newGolden2 = flag.String("golden2", "", "write what testdata/format2 has to this new directory, as root")

const (
	golden2Host     = "golden"
	golden2Policy   = "archive,extent=32KiB"
	golden2Endpoint = "http://127.0.0.1:1"
)

var golden2Schedule = Schedule{Hourly: 1, Daily: 2, Weekly: 3, Monthly: 4}

// golden2States returns the files of the first snapshot, those of the second, and the live ones.
func golden2States() (first, second, live map[string][]byte) {
	first = map[string][]byte{
		"versions/0": prose(1, 60<<10), "versions/noise": noise(1, 8<<10), "quick": prose(2, 9000), "deleted": prose(3, 700),
		"zones": slices.Concat(prose(4, 2000), make([]byte, record.ZoneBytes), prose(5, 2000)),
	}
	for i := range 2 {
		first[fmt.Sprint("versions/", i+1)] = edited(seeded(uint64(i)), first[fmt.Sprint("versions/", i)], 6)
	}
	first["versions/middle"] = edited(seeded(2), first["versions/0"][16<<10:46<<10], 6)
	// One pack has more fingerprints than a record holds.
	for i := range 140 {
		first[fmt.Sprint("many/", i)] = prose(uint64(100+i), 100)
	}
	second = maps.Clone(first)
	delete(second, "deleted")
	second["added"], second["zones"] = prose(6, 900), slices.Clone(first["zones"])
	for _, at := range golden2Overwrites {
		copy(second["zones"][at:], "overwritten")
	}
	live = maps.Clone(second)
	live["zones"], live["fresh"] = second["zones"][:1000], []byte("fresh")
	return first, second, live
}

// golden2Overwrites are in two zones, and one is in a hole.
var golden2Overwrites = []int64{100, 1500, 50000, record.ZoneBytes + 3000}

// fillGolden2 leaves the first state, with no snapshot yet.
func (f *fixture) fillGolden2() {
	first, _, _ := golden2States()
	f.mkdir("versions", golden2Policy)
	f.mkdir("many", "")
	for _, name := range slices.Sorted(maps.Keys(first)) {
		if name != "quick" {
			f.put(name, first[name])
		}
		if strings.HasPrefix(name, "versions/") {
			f.optimize()
		}
	}
	f.must(f.SetXattr(f.ino("zones"), "user.note", []byte("first"), XattrAny))
	f.optimize()
	f.put("quick", first["quick"])
	f.must(f.SyncAll())
	f.optimiser.Settle = 0
	_, err := f.optimiser.Background(f.t.Context(), catalog.QuickStage)
	f.must(err)
}

// changeGolden2 goes on to the live state, by way of both snapshots.
func (f *fixture) changeGolden2() {
	_, second, live := golden2States()
	zones := f.ino("zones")
	f.take("first")
	f.remove("deleted")
	f.put("added", second["added"])
	for _, at := range golden2Overwrites {
		f.must(f.Write(zones, at, []byte("overwritten")))
	}
	f.must(errors.Join(f.SetXattr(zones, "user.note", []byte("second"), XattrAny), f.SetXattr(zones, "user.new", nil, XattrAny)))
	_, err := f.snapshots.Take(f.t.Context(), func(*catalog.Tx, time.Time) string { return "second" }, true)
	f.must(errors.Join(err, f.SetSchedule(f.t.Context(), golden2Schedule), f.index.Tidy(index.Thorough)))

	// These reach the journal and index.db, but not the copy.
	_, err = f.SetAttr(zones, AttrChange{Size: new(int64(len(live["zones"])))})
	f.must(errors.Join(err, f.SyncAll(), f.index.Checkpoint()))
	f.put("fresh", live["fresh"])
	f.must(f.SyncAll())
}

// loseFromSnapshot has a repair mark one file of a snapshot for each kind of loss.
func (f *fixture) loseFromSnapshot() {
	gaps, all := f.put("gaps", noise(2, 500)), f.put("all", noise(3, 500))
	_, err := f.SetAttr(all, AttrChange{Size: new(int64(5000))})
	f.must(err)
	f.take("damaged")
	f.remove("gaps")
	f.must(errors.Join(f.Write(all, 3000, noise(4, 500)), f.SyncAll(), f.orphans.Reap(f.t.Context())))
	f.must(f.index.Update(func(tx *index.Tx) error {
		tx.Delete(record.SliceKey(record.SnapshotID(1).Shadow(gaps), 500))
		tx.Delete(record.ZoneItem(all, 0).KeptKey(1))
		tx.Delete(record.ZoneItem(all, 0).ChangeKey(1))
		return nil
	}))
	f.close()
	f.fsck(true)
	f.open(disk.OS(f.data))
	f.remove("all")
}

func writeLocalGolden2(t *testing.T) {
	f := openFixture(t, disk.OS("local"))
	f.loseFromSnapshot()
	f.fillGolden2()
	f.changeGolden2()

	// These reach only the journal, and leave work half done.
	f.put("brief", prose(7, 300))
	f.take("dropped")
	f.remove("brief")
	f.Retain(f.put("orphan", []byte("open when the crash came")))
	f.remove("orphan")
	f.must(f.snapshots.Drop(f.t.Context(), "dropped"))
	many := f.ino("many")
	f.must(f.catalog.Update(func(tx *catalog.Tx) error {
		tx.List(record.PendingTreeTable, Root, 0, many)
		return nil
	}))
	f.must(f.SyncAll())
	f.abandon()
}

// writeRemoteGolden2 leaves a bucket that has had two writers, the second one's DATA as after a crash, and a follower's.
func writeRemoteGolden2(t *testing.T) {
	site := newSite(t)
	at := func(data string) *machine {
		m := site.newMachine()
		m.data = data
		return m
	}
	first := at("first").mount()
	first.fillGolden2()
	first.close()
	first.mount().changeGolden2()
	first.publish()
	first.put("doomed", noise(5, 300))
	first.publish()
	first.discard()

	writer := at("writer")
	writer.options.Remote.TakeOver = true
	writer.mount().remove("doomed")
	writer.put("dead", noise(6, 300))
	writer.publish()
	writer.remove("dead")
	writer.must(errors.Join(writer.SyncAll(), writer.orphans.Reap(t.Context()), writer.collector.FreeDead()))
	writer.publish()
	writer.evictAll()
	follower := at("follower")
	follower.options.ReadOnly = true
	_, _, live := golden2States()
	for _, m := range []*machine{writer, follower.mount()} {
		m.expect("quick", live["quick"])
	}
	follower.close()

	writer.put("unsent", []byte("unsent"))
	writer.proxy.SetRule(func(r s3test.Request) s3test.Fault {
		if r.Conditional {
			return s3test.Deny
		}
		return s3test.Pass
	})
	writer.expectError(writer.SyncRemote(t.Context(), nil), nil)
	writer.abandon()
	for _, m := range []*machine{writer, follower} {
		link, err := os.ReadFile(m.data + "/remote")
		m.must(errors.Join(err, os.WriteFile(m.data+"/remote", []byte(strings.ReplaceAll(string(link), m.proxy.Endpoint, golden2Endpoint)), 0o600)))
	}
	writer.must(os.CopyFS("bucket", os.DirFS(site.path(""))))
}

// writeGolden2 keeps this machine out of the manifests: its thread has a host name of its own, and each DATA a relative path.
func writeGolden2(t *testing.T) {
	runtime.LockOSThread()
	err := errors.Join(os.Mkdir(*newGolden2, 0o755), unix.Unshare(unix.CLONE_NEWUTS))
	if err == nil {
		err = unix.Sethostname([]byte(golden2Host))
	}
	for _, data := range []string{"local", "first", "writer", "follower"} {
		err = errors.Join(err, os.Mkdir(filepath.Join(*newGolden2, data), 0o700))
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Chdir(*newGolden2)
	writeLocalGolden2(t)
	writeRemoteGolden2(t)
	reserves, _ := filepath.Glob("*/reserve")
	for _, name := range reserves {
		if err := os.Remove(name); err != nil {
			t.Fatal(err)
		}
	}
}
