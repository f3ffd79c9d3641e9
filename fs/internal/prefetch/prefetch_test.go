package prefetch

import (
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

const thread, size = 100, 1000

// kernel sends the requests that a real one would, and checks that no file is given once a program may have it open.
type kernel struct {
	*Prefetcher
	mu                    sync.Mutex
	known, cached, opened map[uint64]bool
	requests              int
}

func newKernel(t *testing.T) *kernel {
	k := &kernel{known: map[uint64]bool{}, cached: map[uint64]bool{}, opened: map[uint64]bool{}}
	k.Prefetcher = New(Files{
		Known: func(ino uint64) bool { return k.has(k.known, ino) },
		Read:  func(_ uint64, into []byte) (int, error) { return min(len(into), size), nil },
		Give: func(ino uint64, _ []byte) {
			if k.set(k.cached, ino); k.has(k.opened, ino) {
				t.Errorf("file %d is given while it may be open", ino)
			}
		},
	})
	return k
}

func (k *kernel) has(set map[uint64]bool, ino uint64) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return set[ino]
}

func (k *kernel) set(set map[uint64]bool, ino uint64) {
	k.mu.Lock()
	defer k.mu.Unlock()
	set[ino] = true
}

func (k *kernel) answered() {
	k.mu.Lock()
	k.requests++
	k.mu.Unlock()
	for k.HasWork() {
		k.Work()
	}
}

// lookUp is any answer that has the attributes.
func (k *kernel) lookUp(ino uint64) {
	k.set(k.known, ino)
	k.Release(ino)
	k.set(k.opened, ino)
}

// list has the files dir+1 to dir+count.
func (k *kernel) list(by uint32, dir, count uint64) (files []uint64) {
	for ino := dir + 1; ino <= dir+count; ino++ {
		if files = append(files, ino); k.Guard(by, dir, ino, size) {
			k.set(k.known, ino)
		} else {
			k.lookUp(ino)
		}
	}
	k.ListedAll(by, dir)
	k.answered()
	return files
}

func (k *kernel) stat(ino uint64) {
	if !k.has(k.opened, ino) {
		k.Reached(ino)
		k.lookUp(ino)
		k.answered()
	}
}

func (k *kernel) read(ino uint64) (wasCached bool) {
	if k.stat(ino); k.has(k.cached, ino) {
		return true
	}
	k.Reading(thread, ino)
	k.answered()
	return false
}

// walk reads directories of ten files, and returns how many files had to be asked for.
func (k *kernel) walk(from, dirs uint64) (reads int) {
	const files = 10
	for dir := range dirs {
		for _, ino := range k.list(thread, from+dir*(files+1), files) {
			if !k.read(ino) {
				reads++
			}
		}
	}
	return reads
}

func TestAWalkNeedsFewReads(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		k := newKernel(t)
		if reads := k.walk(0, 1000); reads > 100 || len(k.guarded) > 0 {
			t.Errorf("10,000 files took %d reads, and %d are still guarded", reads, len(k.guarded))
		}
	})
}

func TestWhatOnlyListsIsGivenLittle(t *testing.T) {
	for name, c := range map[string]struct {
		prepare func(*kernel)
		// readEach is how many files of each directory are read, as git reads its lists of what to ignore.
		readEach, maxGiven, maxRequests int
	}{
		"alone":        {func(*kernel) {}, 0, 0, 500},
		"after a read": {func(k *kernel) { k.read(k.list(thread, 1e6, 5)[0]) }, 0, 0, 510},
		"after a walk": {func(k *kernel) { k.walk(1e6, 100) }, 0, maxWindow, 500 + 2*maxWindow},
		"after a pause": {func(k *kernel) {
			k.walk(1e6, 100)
			time.Sleep(2 * pause)
		}, 0, 0, 500},
		"with a read in each": {func(*kernel) {}, 1, 50, 1300},
	} {
		synctest.Test(t, func(t *testing.T) {
			k := newKernel(t)
			c.prepare(k)
			given, requests := len(k.cached), k.requests
			for dir := range uint64(500) {
				files := k.list(thread, 21*dir, 20)
				for _, ino := range files[:c.readEach] {
					k.read(ino)
				}
				for _, ino := range files {
					k.stat(ino)
				}
			}
			if given, requests = len(k.cached)-given, k.requests-requests; given > c.maxGiven || requests > c.maxRequests {
				t.Errorf("%s: %d files were given, in %d requests", name, given, requests)
			}
		})
	}
}

func TestAnotherThreadsListingIsNotGuarded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		k := newKernel(t)
		k.walk(0, 10)
		if k.list(thread+1, 1000, 10); len(k.guarded) > 0 {
			t.Errorf("%d files are guarded", len(k.guarded))
		}
	})
}

func TestAnAnswerWaitsForTheGiftUnderWayAndEndsTheOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		k := newKernel(t)
		k.walk(0, 10)
		k.walkers[0].credit = leadFiles
		give := k.files.Give
		k.files.Read = func(ino uint64, into []byte) (int, error) {
			switch ino {
			case 1002:
				k.lookUp(ino)
			case 1003:
				return size, errors.New("damaged")
			case 1004:
				// It has grown since it was listed.
				return len(into), nil
			}
			return size, nil
		}
		k.files.Give = func(ino uint64, data []byte) {
			go k.lookUp(ino)
			synctest.Wait()
			give(ino, data)
		}
		files := k.list(thread, 1000, 4)
		k.Reached(1003)
		k.Reached(1004)
		if given := slices.DeleteFunc(files, func(ino uint64) bool { return !k.has(k.cached, ino) }); !slices.Equal(given, []uint64{1001}) {
			t.Errorf("it gave %v", given)
		}
	})
}

func TestConcurrentLookupsNeverMeetAGift(t *testing.T) {
	k := newKernel(t)
	var others sync.WaitGroup
	for seed := range uint64(2) {
		others.Go(func() {
			random := rand.New(rand.NewPCG(seed, 0))
			for i := range uint64(20000) {
				k.lookUp(i + random.Uint64N(5000))
				k.Work()
			}
		})
	}
	k.walk(0, 2000)
	others.Wait()
}
