package store

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"testing"
)

func TestSnapshotsCostWhatChanged(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	for dir := range 40 {
		f.mkdir(fmt.Sprint(dir), "")
		for i := range crowd / 40 {
			f.put(fmt.Sprint(dir, "/", i), prose(uint64(i), 50))
		}
	}
	f.must(f.SyncAll())
	f.costsAtMost(10, "taking one", func() { f.take("s") })
	f.must(errors.Join(f.Write(f.ino("1/1"), 0, []byte("changed")), f.move("2", "renamed", Replace), f.SyncAll()))
	f.remove("3/3")
	f.costsAtMost(crowd/2, "a diff", func() {
		if changes := f.diff("s", ""); len(changes) != 2+2*(1+crowd/40) {
			t.Errorf("%d paths differ", len(changes))
		}
	})
	var saved string
	f.costsAtMost(crowd/2, "a restore", func() { saved = f.restore(".", "s") })
	f.costsAtMost(crowd/4, "deleting it", func() { f.must(f.DeleteSnapshots(t.Context(), "s", saved)) })

	for i := range 200 {
		f.take(fmt.Sprint(i))
		f.must(f.Write(f.ino("1/1"), 50+int64(i), []byte("x")))
	}
	old := f.attr(in("0", "0/0"))
	f.costsAtMost(20, "reading in the oldest", func() { _, err := f.readAll(old); f.must(err) })
	f.costsAtMost(100, "a write", func() { f.must(errors.Join(f.Write(f.ino("1/1"), 0, []byte("x")), f.SyncAll())) })
}

func TestSnapshotsOfCrowdsAreHandledInSteps(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.mkdir("d", "")
	f.take("empty")
	for i := range crowd {
		f.put(fmt.Sprint("d/", i), prose(uint64(i), 50))
	}
	data := prose(1, crowd)
	f.putFragmented("fragmented", data)
	f.take("older")
	f.take("full")
	f.records("deleting", func() {
		for i := range crowd {
			f.remove(fmt.Sprint("d/", i))
		}
		f.remove("fragmented")
	})
	f.must(f.orphans.Reap(t.Context()))
	f.records("looking", func() {
		entries, err := f.ReadDir(f.ino(in("empty", "d")), 0, 100)
		list, listErr := f.Snapshots(t.Context(), Viewer{})
		if f.must(errors.Join(err, listErr)); len(entries) != 2 || list[2].Files != crowd+1 || list[2].ExclusiveBytes != 0 || len(f.diff("empty", "full")) != crowd+1 {
			t.Errorf("%d entries, and the snapshots %+v", len(entries), list)
		}
		if edges := f.holes(f.attr(in("full", "fragmented"))); !slices.Equal(edges, []int64{0, crowd}) {
			t.Errorf("the data is at %v", edges)
		}
	})
	f.records("handing down", func() { f.must(f.snapshots.Drop(f.t.Context(), "full")); f.must(f.snapshots.Sweep(t.Context())) })
	f.records("restoring", func() { f.restore(".", "older") })
	f.expect("fragmented", data)
	f.expect(fmt.Sprint("d/", crowd-1), prose(crowd-1, 50))
	f.verify()
}

func TestScanOfAnOldSnapshotDecodesLittleTwice(t *testing.T) {
	t.Parallel()
	const size, request = 16 << 20, 1 << 20
	f, data, random := newFixture(t), prose(1, size), seeded(1)
	f.setPolicy(".", "level=0,extent=128KiB,effort=quick")
	ino := f.put("file", data)
	f.must(f.Punch(ino, 5<<20+999, 5000))
	clear(data[5<<20+999:][:5000])
	f.optimize()
	for round := range 60 {
		f.take(fmt.Sprint(round))
		for range 10 {
			f.must(f.Write(ino, random.Int64N(size)&^4095, prose(random.Uint64(), 4096)))
		}
	}
	f.optimize()
	f.reopen()
	old, got := f.ino(in("0", "file")), bytes.Repeat([]byte{0xff}, size)
	for offset := 0; offset < size; offset += request {
		_, err := f.Read(f.t.Context(), old, int64(offset), got[offset:][:request])
		f.must(err)
	}
	decoded := int64(0)
	for _, timing := range f.reads.Extents.Timings() {
		decoded += timing.Bytes
	}
	if t.Logf("%d bytes are decoded", decoded); !bytes.Equal(got, data) || decoded > size*3/2 {
		t.Errorf("they are right: %v", bytes.Equal(got, data))
	}
}
