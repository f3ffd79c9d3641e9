package store

import (
	"fmt"
	"maps"
	"os"
	"strings"
	"testing"
	"time"

	"bczfs/internal/s3test"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
)

func TestTwoMachinesTakeTurns(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	machines, want := []*machine{site.newMachine(), site.newMachine()}, tree{}
	for turn := range 6 {
		m, name := machines[turn%2], fmt.Sprint(turn)
		m.proxy.Reset()
		m.mount()
		for _, r := range m.proxy.Requests() {
			if turn > 1 && strings.HasSuffix(r.Key, "/index/1-0") {
				t.Errorf("turn %d downloaded the base again", turn)
			}
		}
		if notice := m.status().Notice; turn > 0 && !strings.Contains(notice, "now the writer") {
			t.Errorf("turn %d says %q", turn, notice)
		}
		m.expectTree(want, "turn "+name)
		m.put(name, noise(uint64(turn), 5000))
		if turn > 1 {
			m.remove(fmt.Sprint(turn - 2))
		}
		m.verify()
		if want = m.tree(); turn == 5 {
			m.expectNoLeaks()
		}
		m.close()
	}
}

func TestDataCatchesUpOnlyIfThatLosesNothing(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	first := site.withHistory(1)
	first.close()
	second := site.writer()
	second.put("second", noise(2, 5000))
	second.publish()
	first.expectError(first.tryMount(), ErrHeld, second.data)
	first.options.Remote.TakeOver = true
	first.mount().expect("second", noise(2, 5000))

	second.put("unsent", noise(3, 5000))
	second.expectError(second.Close(), ErrUnsent)
	first.close()
	second.expectError(second.tryMount(), ErrOutOfDate, "never reached the bucket")
}

func TestFailedAttachLeavesALocalStore(t *testing.T) {
	t.Parallel()
	site, local := newSite(t), "testdata/format1"
	if isEncrypted(t) {
		f := newFixture(t)
		f.put("earlier", prose(2, 1000))
		f.close()
		local = f.data
	}
	for _, fault := range []s3test.Fault{s3test.Deny, s3test.LoseReply} {
		for n := int64(1); ; n++ {
			site.prefix += "x"
			m := site.newMachine()
			remote := m.options.Remote
			m.must(os.CopyFS(m.data, os.DirFS(local)))
			m.options.Remote.Patience = 1
			rule := atWrite(n, func() s3test.Fault { return fault }, s3test.Drop)
			m.proxy.SetRule(func(r s3test.Request) s3test.Fault {
				if !strings.Contains(r.Key, "/head/") {
					return s3test.Pass
				}
				return rule(r)
			})
			if m.tryMount() == nil {
				if m.discard(); n < 3 {
					t.Fatalf("attaching takes only %d writes", n-1)
				}
				break
			}
			m.proxy.SetRule(nil)
			m.options.Remote = RemoteOptions{}
			if _, attached := m.mount().RemoteStatus(); attached {
				t.Fatalf("after fault %d at write %d the store is attached", fault, n)
			}
			m.put("later", prose(1, 1000))
			m.options.Remote = remote
			m.remount()
			m.close()
			reader := site.follower()
			reader.expect("later", prose(1, 1000))
			reader.discard()
		}
	}
}

// Each job lasts less than the grace, and starts with an empty DATA.
func TestShortJobsDeleteWhatEarlierOnesLeft(t *testing.T) {
	withClock(t, func(t *testing.T, site *site) {
		const grace = 400 * time.Millisecond
		for job := range uint64(4) {
			m := site.newMachine()
			if m.options.Remote.Grace = grace; job > 0 {
				time.Sleep(grace)
				m.mount().remove("result")
			} else {
				m.mount()
			}
			m.put("result", noise(job, 5000))
			m.close()
			if keys := site.keys("data/"); len(keys) > 2 {
				t.Fatalf("after job %d the bucket has %q", job, keys)
			}
		}
	})
}

func TestHoldOfATakeOverIsHandedOnAndNotProlonged(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.newMachine()
	m.options.Remote.Grace = time.Hour
	m.mount().put("file", noise(1, 5000))
	m.publish()
	graces := func(takeOver bool) map[string]int64 {
		m = site.newMachine()
		m.options.Remote.TakeOver, m.options.Remote.Grace = takeOver, time.Hour
		return m.mount().garbageUnder("data/")
	}
	graces(true)
	m.close()
	graces(false)
	m.remove("file")
	m.close()
	first := graces(false)
	if since := time.UnixMilli(first[site.keys("data/")[0]]); time.Until(since) < 100*time.Hour {
		t.Fatalf("the grace of a segment that the first writer may need starts at %v", since)
	}
	for range 2 {
		m.mkdir(fmt.Sprint(len(m.tree())), "")
		m.publish()
		if now := graces(true); !maps.Equal(now, first) {
			t.Fatalf("a take-over moves the graces from %v to %v", first, now)
		}
	}
}

// garbageUnder returns when the graces of objects start.
func (m *machine) garbageUnder(prefix string) map[string]int64 {
	since := map[string]int64{}
	m.must(m.catalog.View(func(tx *catalog.Tx) error {
		for key, value := range tx.Scan(record.GarbagePrefix+prefix, record.GarbagePrefix+prefix+"\xff") {
			garbage, err := record.DecodeGarbage(value)
			if err != nil {
				return err
			}
			since[strings.TrimPrefix(key, record.GarbagePrefix)] = garbage.Since
		}
		return nil
	}))
	return since
}
