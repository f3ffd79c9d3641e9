package store

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"bczfs/internal/s3test"
	"bczfs/store/internal/collector"
	"bczfs/store/internal/disk/disktest"
	"bczfs/store/internal/index"
)

// lifeStages is a writer's life: each stage changes the store and then publishes, with all kinds of request among them.
var lifeStages = []func(w *workload){
	func(w *workload) { w.someSteps(25) },
	func(w *workload) { w.someSteps(10) },
	// All segments die, and the index gets a new base.
	func(w *workload) {
		w.someSteps(5)
		w.optimize()
		w.must(w.collect(w.t.Context(), collector.Thorough, index.Thorough))
	},
}

// someSteps leaves out the optimiser, so that no step needs the bucket.
func (w *workload) someSteps(count int) {
	for range count {
		if op := w.next(); !op.upkeep {
			w.must(op.run())
		}
	}
}

// live goes through the stages until the bucket fails, and returns the states that it may have: the last that it acknowledged, and any after.
func (m *machine) live(w *workload) (states []tree, finished bool) {
	states = []tree{{}}
	for _, stage := range lifeStages {
		stage(w)
		if states = append(states, w.expected()); m.SyncRemote(m.t.Context(), nil) != nil {
			return states, false
		}
		if states = states[1:]; m.sweepBucket() != nil {
			return states, false
		}
	}
	return states, true
}

func (m *machine) expectOneOf(states []tree, what string) {
	m.t.Helper()
	got := m.tree()
	if !slices.ContainsFunc(states, func(want tree) bool { return maps.Equal(got, want) }) {
		m.t.Fatalf("%s has %d names, and is none of the %d states that it may be", what, len(got), len(states))
	}
	m.verify()
}

// atWrite gives the nth request that changes the bucket to a function, and all later ones a fault.
func atWrite(n int64, nth func() s3test.Fault, later s3test.Fault) s3test.Rule {
	var writes atomic.Int64
	return func(r s3test.Request) s3test.Fault {
		if r.Kind == s3test.Put || r.Kind == s3test.Delete {
			if writes.Add(1) == n {
				return nth()
			}
		}
		if writes.Load() >= n {
			return later
		}
		return s3test.Pass
	}
}

// newWriter has published an empty store at a new prefix.
func (s *site) newWriter(patience time.Duration) *machine {
	s.prefix += "x"
	m := s.newMachine()
	m.options.Remote.Patience = patience
	m.mount().publish()
	m.options.Remote.Patience = 0
	return m
}

func TestWriterKilledAtEveryRequest(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	for _, fault := range []s3test.Fault{s3test.Drop, s3test.LoseReply} {
		for n, finished := int64(1), false; !finished; n++ {
			m := site.newWriter(1)
			m.proxy.SetRule(atWrite(n, func() s3test.Fault { return fault }, s3test.Drop))
			w, what := newWorkload(m.fixture, 7, 16<<10), fmt.Sprintf("after fault %d at write %d, the bucket", fault, n)
			var states []tree
			if states, finished = m.live(w); finished && n < 12 {
				t.Fatalf("a life has only %d writes", n)
			}
			m.abandon()
			m.proxy.SetRule(nil)
			undo := site.spoilIndex(seeded(uint64(n)))
			reader := site.follower()
			reader.expectOneOf(states, what)
			site.containOneLoss(seeded(uint64(n)), reader.tree())
			// The writer's DATA survives the one kind of death, and is lost with the other.
			if (n%2 == 0) == (fault == s3test.Drop) {
				m.mount().expectTree(w.expected(), what+"'s writer")
			} else {
				m = site.successor()
				m.expectOneOf(states, what+"'s next writer")
			}
			undo()
			m.expectNoLeaks()
			reader.publish()
			reader.expectTree(m.tree(), what+" in the end")
			reader.discard()
			m.discard()
		}
	}
}

func TestTakeOverAtEveryRequest(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	for n, finished := int64(1), false; !finished; n++ {
		old, next := site.newWriter(time.Minute), site.newMachine()
		next.options.Remote.TakeOver = true
		// The old writer stalls with a request under way, while the next one comes, writes and deletes all that is dead.
		var taken tree
		var stalled sync.Mutex
		rule := atWrite(n, func() s3test.Fault {
			taken = next.mount().tree()
			for i := range 3 {
				next.put(fmt.Sprint("next", i), prose(uint64(i), 5000))
				next.publish()
			}
			next.must(next.sweepBucket())
			return s3test.Pass
		}, s3test.Pass)
		old.proxy.SetRule(func(r s3test.Request) s3test.Fault {
			stalled.Lock()
			defer stalled.Unlock()
			return rule(r)
		})
		w := newWorkload(old.fixture, 7, 16<<10)
		states, _ := old.live(w)
		stalled.Lock()
		if finished = taken == nil; finished {
			break
		}
		stalled.Unlock()
		if !slices.ContainsFunc(states, func(state tree) bool { return maps.Equal(state, taken) }) {
			t.Fatalf("at write %d, the next writer found a state that the old one had not published last", n)
		}
		old.expectError(old.SyncRemote(t.Context(), nil), ErrTakenOver)
		old.expectTree(w.expected(), "the old writer")
		reader := site.follower()
		reader.expectTree(next.tree(), fmt.Sprint("after a take-over at write ", n, ", the bucket"))
		reader.verify()
		for _, m := range []*machine{old, next, reader} {
			m.discard()
		}
	}
}

func TestOfRacingWritersOneWins(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	for round := range 6 {
		// They race for an empty prefix, and then for a store that has been released.
		if round%2 == 0 {
			site.prefix += "x"
		}
		racers, errs := []*machine{site.newMachine(), site.newMachine(), site.newMachine()}, make([]error, 3)
		var ready, done sync.WaitGroup
		ready.Add(len(racers))
		for i, m := range racers {
			arrive := sync.OnceFunc(func() { ready.Done(); ready.Wait() })
			m.proxy.SetRule(func(r s3test.Request) s3test.Fault {
				if r.Kind == s3test.Put && strings.Contains(r.Key, "/head/") {
					arrive()
				}
				return s3test.Pass
			})
			done.Go(func() { errs[i] = m.tryMount() })
		}
		done.Wait()
		winner := slices.Index(errs, nil)
		for i, err := range errs {
			if winner < 0 || i != winner && !errors.Is(err, ErrHeld) {
				t.Fatalf("round %d ended with %v", round, errs)
			}
		}
		racers[winner].put(fmt.Sprint(round), prose(1, 1000))
		racers[winner].close()
		if got := site.follower().tree(); len(got) != round%2+1 {
			t.Fatalf("after round %d the bucket has %d files", round, len(got))
		}
	}
}

// The bucket of each moment is kept beside what a power cut would leave of DATA.
func TestPowerCutAtEveryStepOfPublishing(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.writer()
	w := newWorkload(m.fixture, 7, 16<<10)
	w.someSteps(20)
	m.close()
	dir, err := disktest.New(m.data)
	m.must(err)
	m.Store, err = open(dir, m.options, openMode{})
	m.must(err)
	w.someSteps(10)
	m.must(m.SyncAll())
	m.cutAtEveryStep(dir, w.expected(), func() {
		m.publish()
		m.evictAll()
		m.must(m.sweepBucket())
	})
}

func TestPowerCutAtEveryStepOfRecovery(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	first := site.writer()
	first.put("file", prose(1, 5000))
	want := first.tree()
	first.close()
	m := site.newMachine()
	dir, err := disktest.New(m.data)
	m.must(err)
	m.cutAtEveryStep(dir, want, func() {
		m.Store, err = open(dir, m.options, openMode{create: true})
		m.must(err)
	})
}

func TestPowerCutAtEveryStepOfDetaching(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.writer()
	m.put("file", prose(1, 5000))
	m.publish()
	m.evictAll()
	m.close()
	dir, err := disktest.New(m.data)
	m.must(err)
	m.Store, err = open(dir, m.options, openMode{})
	m.must(err)
	m.cutAtEveryStep(dir, tree{"file": string(prose(1, 5000))}, func() { m.must(m.Detach(t.Context(), nil)) })
}

// cutAtEveryStep expects the same command to work after a power cut at any step of some work, and DATA and the bucket then to hold a tree.
func (m *machine) cutAtEveryStep(dir *disktest.Dir, want tree, work func()) {
	type moment struct{ step, data, prefix string }
	var moments []moment
	random := seeded(1)
	dir.BeforeStep = func(step string) error {
		if strings.HasPrefix(step, "sync") || strings.HasPrefix(step, "remove") {
			now := moment{step, m.t.TempDir(), fmt.Sprint(m.site.prefix, len(moments))}
			m.must(dir.PowerCut(now.data, random, float64(len(moments)%3)/2))
			// Links keep the attributes in which the server has its own records.
			for _, key := range m.site.keys("") {
				to := m.site.server.Path(now.prefix + "/" + key)
				m.must(errors.Join(os.MkdirAll(filepath.Dir(to), 0o700), os.Link(m.site.path(key), to)))
			}
			moments = append(moments, now)
		}
		return nil
	}
	work()
	dir.BeforeStep = func(string) error { return nil }
	if len(moments) < 3 {
		m.t.Fatalf("there were only %d steps", len(moments))
	}
	detached := m.remote() == nil
	m.abandon()
	for i, moment := range moments {
		m.site.prefix = moment.prefix
		again, what := m.site.newMachine(), fmt.Sprintf("after a cut at step %d, %s", i, moment.step)
		if _, err := os.Stat(moment.data + "/remote"); err != nil && detached {
			again.options.Remote = RemoteOptions{}
		}
		// It is the same DATA only in the same directory.
		names, err := os.ReadDir(m.data)
		for _, name := range names {
			err = errors.Join(err, os.RemoveAll(filepath.Join(m.data, name.Name())))
		}
		m.must(errors.Join(err, os.CopyFS(m.data, os.DirFS(moment.data))))
		if again.data = m.data; again.tryMount() != nil {
			m.t.Fatalf("%s: %v", what, again.tryMount())
		}
		again.expectTree(want, what)
		again.verify()
		again.close()
		reader := m.site.follower()
		reader.expectTree(want, what+", the bucket")
		reader.discard()
	}
}

func TestNothingIsPublishedUnlessAllOfItArrives(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.writer()
	m.publish()
	for i, kind := range []string{"/data/", "/index/", "/head/"} {
		before := m.tree()
		m.put(fmt.Sprint(i), prose(1, 1000))
		m.proxy.SetRule(func(r s3test.Request) s3test.Fault {
			if r.Kind == s3test.Put && strings.Contains(r.Key, kind) {
				return s3test.Deny
			}
			return s3test.Pass
		})
		m.expectError(m.SyncRemote(t.Context(), nil), nil, "s3:PutObject")
		site.follower().expectTree(before, "with "+kind+" refused, the bucket")
		m.proxy.SetRule(nil)
		m.expectNoLeaks()
	}
}

func TestPublishingOutlastsAFailureOfAnyStep(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.writer()
	m.close()
	dir, err := disktest.New(m.data)
	m.must(err)
	m.Store, err = open(dir, m.options, openMode{})
	m.must(err)
	follower, w := site.follower(), newWorkload(m.fixture, 9, 16<<10)
	for _, failure := range []error{syscall.EIO, syscall.ENOSPC} {
		for n, left := 1, 0; left <= 0; n++ {
			w.someSteps(3)
			m.must(m.SetXattr(Root, "user.round", fmt.Append(nil, n), XattrAny))
			m.must(m.SyncAll())
			left = n
			dir.BeforeStep = func(string) error {
				if left--; left == 0 {
					return failure
				}
				return nil
			}
			_, _ = m.SyncRemote(t.Context(), nil), m.sweepBucket()
			dir.BeforeStep = func(string) error { return nil }
			m.publish()
			follower.publish()
			follower.expectTree(w.expected(), fmt.Sprintf("after %q at step %d, the bucket", failure, n))
		}
	}
	m.remount()
	m.expectTree(w.expected(), "the writer")
	follower.verify()
}

func TestSegmentThatDiesDuringItsUploadStillArrives(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.writer()
	m.put("file", noise(1, 1000))
	// A later mount asks for the object before it reads the file, which is the moment that is wanted.
	m.proxy.SetRule(func(r s3test.Request) s3test.Fault {
		if strings.Contains(r.Key, "/keys/") {
			// Those go first, and without them the object would never be named.
			return s3test.Pass
		}
		return s3test.ReadOnly(r)
	})
	m.expectError(m.Close(), ErrUnsent)
	m.proxy.SetRule(func(r s3test.Request) s3test.Fault {
		if r.Kind == s3test.Get && strings.Contains(r.Key, "/data/") {
			m.remove("file")
			m.must(errors.Join(m.orphans.Reap(t.Context()), m.collector.FreeDead()))
		}
		return s3test.Pass
	})
	m.mount().publish()
	site.follower().expect("file", noise(1, 1000))
	if m.expectTree(tree{}, "the writer"); m.localBytes() > 0 {
		t.Error("the segment's file was never removed")
	}
}
