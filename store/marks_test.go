package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"bczfs/internal/parcel"
	"bczfs/store/internal/acl"
	"bczfs/store/internal/collector"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/index"
	"bczfs/store/internal/record"
)

const (
	markedText, markedNoise, markedEdit, markedLate = "text-7qj2xv", "noise-k3w9zp", "edit-5hd8rm", "late-2cn6fy"
	markedImport, markedImported, markedClone       = "import-3jw8ka", "imported-6tb2mx", "clone-8rd4vq"
	markedDir, markedFile, markedTarget             = "dir-9bx4tq", "file-6mz1wk", "target-3vr7jd"
	markedXattr, markedValue                        = "xattr-8fy5np", "value-4kq2hs"
	markedSnapshot, markedData, markedLevel         = "snapshot-1tw6gc", "data-7zp3lb", "level=0.734567"
	markedRestore                                   = markedDir + "/small"

	markedOwner, markedGroup, markedInACL = 0x9d3c71a5, 0xb72e49c3, 0xc58a1fd7
	markedQuota                           = 0x1d7b39e5a3c6f1
)

var (
	markedTime = time.Unix(0x3b5d7a91c, 0x2f6b93d1)
	// markedRun is never stored whole by an encoder, so only decoding finds it.
	markedRun = strings.Repeat("run-0gs5ue", 30)
)

// marksOf returns by its field each mark as a store that is not encrypted keeps it.
func marksOf(writersData string) map[string][]byte {
	host, _ := os.Hostname()
	return map[string][]byte{
		"compressible contents": []byte(markedText), "incompressible contents": []byte(markedNoise), "encoded contents": []byte(markedRun),
		"a patch": []byte(markedEdit), "what met a full disk": []byte(markedLate),
		"an imported name": []byte(markedImport), "imported contents": []byte(markedImported), "a clone's name": []byte(markedClone),
		"a directory's name": []byte(markedDir), "a file's name": []byte(markedFile), "a link's target": []byte(markedTarget),
		"an attribute's name": []byte(markedXattr), "an attribute's value": []byte(markedValue),
		"an ACL":   encodeACL([3]uint32{2, 7, markedInACL})[4:],
		"an owner": binary.AppendUvarint(nil, markedOwner), "a group": binary.AppendUvarint(nil, markedGroup),
		"a time": binary.AppendVarint(nil, markedTime.Unix()), "a quota": binary.AppendUvarint(nil, markedQuota),
		"a policy": []byte(markedLevel), "a snapshot's name": []byte(markedSnapshot), "a restore's path": []byte(markedRestore),
		"the writer's path": []byte(markedData), "the writer's host": []byte(host + ":" + filepath.Dir(writersData)),
	}
}

// marking is a store's life, with all that it has written.
type marking struct {
	*machine
	marks        map[string][]byte
	data, bucket *evidence
}

// watched returns a new machine, all of whose writes are recorded.
func (k *marking) watched() *machine {
	m := k.site.newMachine()
	m.data, m.wrap = filepath.Join(m.data, markedData), k.data.wrap
	m.must(os.Mkdir(m.data, 0o700))
	k.bucket.listen(m)
	return m
}

// settle gives the bucket the present state, and notes where its extents are.
func (k *marking) settle() {
	k.t.Helper()
	k.must(k.SyncAll())
	k.noteExtents()
	k.publish()
	k.noteExtents()
}

func (k *marking) noteExtents() {
	k.data.noteExtents(k.fixture)
	k.bucket.noteExtents(k.fixture)
}

func marked(data []byte, mark string) []byte {
	for at := 100; at+len(mark) < len(data); at += 20_000 {
		copy(data[at:], mark)
	}
	return data
}

func (k *marking) plant() {
	k.mkdir(markedDir, markedLevel+",extent=32KiB,effort=quick")
	k.setQuota(markedDir, markedQuota, 1<<20)
	ino := k.put(markedDir+"/"+markedFile, marked(noise(1, 70_000), markedNoise))
	_, attrErr := k.SetAttr(ino, AttrChange{UID: new(uint32(markedOwner)), GID: new(uint32(markedGroup)), Mtime: &markedTime})
	_, linkErr := k.Create(Root, "link", NewInode{Mode: syscall.S_IFLNK | 0o777, Target: markedTarget})
	list := encodeACL([3]uint32{1, 6}, [3]uint32{2, 7, markedInACL}, [3]uint32{4, 4}, [3]uint32{0x10, 7}, [3]uint32{0x20, 0})
	k.must(errors.Join(attrErr, linkErr, k.SetXattr(ino, "user."+markedXattr, []byte(markedValue), XattrAny), k.SetXattr(ino, acl.Access, list, XattrAny)))
	k.mkdir(markedRestore, "")
	for i := range 20 {
		k.put(fmt.Sprint(markedRestore, "/", i), marked(prose(uint64(i), 2000), markedRun))
	}
	k.mkdir("auto", smallAuto)
	k.put("auto/text", marked(phrases(1, 1, 256<<10), markedText))
	k.settle()
}

func (k *marking) importAndClone() {
	var stream bytes.Buffer
	out, data := parcel.NewWriter(&stream, nil), marked(prose(9, 8192), markedImported)
	_, err := out.Send(&parcel.Entry{Kind: parcel.Inode, Path: markedImport, Mode: syscall.S_IFREG | 0o644, Size: int64(len(data)), Atime: markedTime, Mtime: markedTime})
	k.must(errors.Join(err, out.Run(0, data)))
	out.EndFile(true)
	k.must(out.Close())
	_, importErr := k.Import(k.t.Context(), ImportRequest{To: Place{Dir: Root, Path: "imported"}, Stream: &stream, Hear: func(news ImportNews) { k.t.Errorf("the import says %+v", news) }})
	_, cloneErr := k.CloneTree(k.t.Context(), CloneRequest{From: Place{Dir: Root, Path: "imported"}, To: Place{Dir: Root, Path: markedClone}})
	k.must(errors.Join(importErr, cloneErr))
	k.expect(markedClone+"/"+markedImport, data)
	k.settle()
}

func (k *marking) optimise() {
	version := prose(1, 100<<10)
	k.put(markedDir+"/first", version)
	k.optimize()
	k.put(markedDir+"/second", marked(version, markedEdit))
	k.must(k.heatUp("auto/text", 256<<10))
	k.optimize()
	isPacked := slices.Equal(k.extentsOf(markedRestore+"/10"), k.extentsOf(markedRestore+"/11"))
	if len(k.patches()) == 0 || len(k.dictionaries()) == 0 || !isPacked {
		k.t.Fatalf("there are %d patches and %d dictionaries, and packs: %v", len(k.patches()), len(k.dictionaries()), isPacked)
	}
	k.settle()
	// A small change reaches the bucket as it is, and not packed into a new base.
	older := k.listed(record.FingerprintTable)
	k.put("fingerprinted", prose(8, 3000))
	k.must(k.SyncAll())
	k.optimiseNow()
	newer := slices.DeleteFunc(k.listed(record.FingerprintTable), func(fingerprint uint64) bool { return slices.Contains(older, fingerprint) })
	k.marks["a fingerprint"] = binary.AppendUvarint(nil, slices.Max(newer))
	k.settle()
}

func (k *marking) snapshotAndRestore() {
	k.take(markedSnapshot)
	k.remove(markedRestore + "/3")
	// The path is recorded only while the restore runs.
	var err error
	k.midRestore(func() { err = k.SyncRemote(k.t.Context(), nil) })
	k.restore(markedRestore, markedSnapshot)
	k.must(err)
	k.settle()
}

func (k *marking) collectAndScrub() {
	k.put("garbage", noise(2, 50_000))
	k.settle()
	k.remove("garbage")
	k.must(k.collect(k.t.Context(), collector.Thorough, index.Thorough))
	k.settle()
	k.put("mended", marked(noise(3, 30_000), markedNoise))
	k.settle()
	if k.spoil(k.segmentOf("mended"), 0, []byte("bad")); len(k.scrub().Mends) == 0 {
		k.t.Fatal("the scrub has mended nothing")
	}
	k.settle()
}

func (k *marking) followAndTakeOver() {
	follower := k.watched()
	follower.options.ReadOnly = true
	follower.mount().expectTree(k.tree(), "the follower")
	k.put("followed", marked(prose(4, 5000), markedText))
	k.settle()
	k.must(follower.SyncRemote(k.t.Context(), nil))
	want := k.tree()
	follower.expectTree(want, "the follower")
	follower.close()

	k.abandon()
	k.machine = k.watched()
	k.options.Remote.TakeOver = true
	k.mount().expectTree(want, "the successor")
	k.put("taken over", marked(prose(5, 5000), markedText))
	k.settle()
}

func (k *marking) fillTheDisk() {
	k.close()
	dir := &sharedDisk{Dir: k.data.wrap(disk.OS(k.machine.data)), capacity: 32 << 20}
	k.wrap = func(disk.Dir) disk.Dir { return dir }
	ino := k.impatient().put("late", nil)
	dir.takeEveryBlock()
	k.must(k.WriteAccepted(k.t.Context(), ino, 0, marked(noise(6, 30_000), markedLate)))
	if err := k.Sync(ino); !disk.IsFull(err) {
		k.t.Fatalf("a sync with no room gave %v", err)
	}
	k.remove("followed")
	k.must(k.collect(k.t.Context(), collector.Routine, index.Tight))
	dir.taken.Store(0)
	k.options.Remote.Patience, k.wrap = 0, k.data.wrap
	k.remount()
	k.settle()
}

func (k *marking) detachAndRepair() {
	k.must(k.Detach(k.t.Context(), nil))
	k.options.Remote = RemoteOptions{}
	k.put("ruined", noise(7, 5000))
	k.must(k.SyncAll())
	k.ruin(k.extentsOf("ruined")...)
	k.must(os.Remove(k.machine.data + "/index.db"))
	s, err := open(k.data.wrap(disk.OS(k.machine.data)), k.options, openMode{salvage: true, indexOnly: true})
	k.must(err)
	report, err := s.checkAndScrub(k.t.Context(), CheckOptions{Repair: true})
	if k.must(errors.Join(err, s.release())); len(report.Problems) == 0 {
		k.t.Fatal("there was nothing to repair")
	}
	k.mount()
	k.noteExtents()
	k.close()
	k.data.sweep(k.machine.data)
}

// encrypt looks at the copy at each step, since Encrypt opens it by its path.
func (k *marking) encrypt() *evidence {
	seen, to, unlocker := newEvidence(k.t), k.t.TempDir(), &Unlocker{Encrypts: true}
	k.must(Encrypt(k.t.Context(), k.machine.data, to, EncryptOptions{Old: unlockerFor(k.t), New: unlocker, Progress: func(_, _ int64) { seen.sweep(to) }}))
	seen.sweep(to)
	s, err := open(disk.OS(to), Options{ReadOnly: true, Unlocker: unlocker}, openMode{})
	k.must(err)
	made := &fixture{Store: s, t: k.t, data: to}
	defer made.abandon()
	if seen.noteExtents(made); !strings.Contains(made.tree()["auto/text"], markedText) {
		k.t.Fatal("the copy lacks a file")
	}
	return seen
}

// The same search must find each mark in a store that is not encrypted, which shows that it can.
func TestNoMarkShowsInAnythingThatAnEncryptedStoreWrites(t *testing.T) {
	t.Parallel()
	for _, encrypts := range []bool{true, false} {
		t.Run(fmt.Sprint("encrypted ", encrypts), func(t *testing.T) {
			t.Parallel()
			chooseEncryption(t, encrypts)
			k := &marking{machine: &machine{site: newSite(t)}, data: newEvidence(t), bucket: newEvidence(t)}
			k.machine = k.watched().mount()
			k.marks = marksOf(k.machine.data)
			for _, step := range []func(){k.plant, k.importAndClone, k.optimise, k.snapshotAndRestore, k.collectAndScrub, k.followAndTakeOver, k.fillTheDisk, k.detachAndRepair} {
				step()
			}
			for place, seen := range map[string]*evidence{"DATA": k.data, "the bucket": k.bucket} {
				found := seen.search(k.marks)
				for _, field := range slices.Sorted(maps.Keys(k.marks)) {
					if where := found[field]; encrypts && where != "" {
						t.Errorf("%s shows %s, in %s", place, field, where)
					} else if !encrypts && where == "" {
						t.Errorf("the search of %s misses %s", place, field)
					}
				}
			}
			if found := k.encrypt().search(k.marks); len(found) > 0 {
				t.Errorf("the encrypted copy shows %v", found)
			}
		})
	}
}
