package store

import (
	"errors"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"bczfs/store/internal/record"
	"bczfs/store/internal/segments"
)

func TestSealedUnitsStandInForNoOthers(t *testing.T) {
	t.Parallel()
	f := closedFixture(t)
	f.must(errors.Join(makeData(f.data), f.openWith(testUnlocker)))
	f.close()
	fork := f.clone()
	// Both have their extents under the same numbers, in the same places.
	for seed, each := range []*fixture{f, fork} {
		each.must(each.openWith(testUnlocker))
		each.put("file", noise(uint64(seed), 512<<10))
		each.must(each.SyncAll())
	}
	all := f.extents(func(*record.Extent) bool { return true })
	ids := slices.Sorted(maps.Keys(all))
	first, name := all[ids[0]], "/"+segments.Name(all[ids[0]].Segment)
	f.close()
	fork.close()
	own, ownErr := os.ReadFile(f.data + name)
	other, err := os.ReadFile(fork.data + name)
	f.must(errors.Join(ownErr, err))
	target := first.Unit(1)
	for what, source := range map[string][]byte{
		"the extent's next unit": own[first.Unit(2).Offset:], "another extent's": own[all[ids[1]].Unit(1).Offset:], "a copy's": other[target.Offset:],
	} {
		victim, changed := f.clone(), slices.Clone(own)
		copy(changed[target.Offset:][:target.Stored], source)
		victim.dropParity()
		victim.must(os.WriteFile(victim.data+name, changed, 0o600))
		if report, err := Check(t.Context(), victim.data, CheckOptions{Unlocker: testUnlocker}); err != nil || len(report.Problems) == 0 {
			t.Errorf("fsck does not find %s: %v", what, err)
		}
		victim.must(victim.openWith(testUnlocker))
		if _, err := victim.readAll(victim.attr("file")); !errors.Is(err, ErrUnreadable) {
			t.Errorf("%s gives %v", what, err)
		}
	}
}

func TestDataNoticesABucketThatIsSetBackOrReplaced(t *testing.T) {
	t.Parallel()
	for what, replacement := range map[string]*Unlocker{"set back": testUnlocker, "not encrypted": nil, "another": {Encrypts: true}} {
		site := newSite(t)
		writer, follower := site.machineWith(testUnlocker).mount(), site.machineWith(testUnlocker)
		writer.publish()
		setBack := site.backUp("")
		writer.put("later", []byte("later"))
		writer.close()
		follower.options.ReadOnly = true
		follower.mount()
		if replacement == testUnlocker {
			setBack()
		} else {
			writer.must(os.RemoveAll(site.path("")))
			// It gets as many manifests.
			other := site.machineWith(replacement).mount()
			other.publish()
			other.close()
		}
		if err := follower.SyncRemote(t.Context(), nil); !errors.Is(err, ErrOutOfDate) {
			t.Errorf("a running follower of a bucket that is %s gives %v", what, err)
		}
		follower.attr("later")
		follower.close()
		follower.expectError(follower.tryMount(), ErrOutOfDate)
		writer.expectError(writer.tryMount(), ErrOutOfDate)
		if empty := site.machineWith(testUnlocker); replacement == nil {
			empty.expectError(empty.tryMount(), ErrOutOfDate, "not encrypted")
		}
	}
}

func TestLinkThatIsChangedIsMendedFromItsCopyOrRefused(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	site.machineWith(testUnlocker).mount().close()
	m := site.machineWith(testUnlocker)
	read := func(name string) string {
		text, err := os.ReadFile(m.data + "/" + name)
		m.must(err)
		return string(text)
	}
	put := func(link string, names ...string) {
		for _, name := range names {
			m.must(os.WriteFile(m.data+"/"+name, []byte(link), 0o600))
		}
	}
	// A link of format 2 has no checksum, so leaving that out makes it right.
	with := func(link, members string) string {
		_, rest, _ := strings.Cut(link, ",")
		return "{" + strings.TrimSuffix(rest, "}\n") + "," + members + "}"
	}
	expectMended := func(when, want string) {
		if read("remote") != want || read("remote.copy") != want {
			t.Errorf("%s the link is %s, and its copy %s", when, read("remote"), read("remote.copy"))
		}
	}
	m.options.ReadOnly = true
	m.mount().close()
	asFollower := read("remote")
	put(with(asFollower, `"follower": false`), "remote")
	m.mount().noteDamageAtOpen()
	m.close()
	expectMended("after a follower's mount", asFollower)

	m.options.ReadOnly = false
	m.mount().put("unsent", []byte("unsent"))
	m.must(m.SyncAll())
	own := read("remote")
	for _, link := range []string{asFollower, with(own, `"trust_server": true`)} {
		for _, name := range []string{"remote", "remote.copy"} {
			put(link, name)
			m.scrub()
			expectMended("after a scrub", own)
		}
	}
	m.abandon()
	for _, link := range []string{asFollower, with(own, `"trust_server": true`)} {
		put(link, "remote", "remote.copy")
		m.expectError(m.tryMount(), nil, "has been changed")
	}
	put(own, "remote.copy")
	for _, members := range []string{`"trust_server": true`, `"follower": true`, `"profile": "absent"`} {
		put(with(own, members), "remote")
		m.options.ReadOnly = true
		before := m.contentsOfData()
		m.mount().expect("unsent", []byte("unsent"))
		if m.close(); !maps.Equal(m.contentsOfData(), before) {
			t.Errorf("with %s a read-only mount changes DATA", members)
		}
		m.options.ReadOnly = false
		m.mount().noteDamageAtOpen()
		m.close()
		expectMended("after a mount", own)
	}
}
