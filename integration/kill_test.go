package integration

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"bczfs/integration/internal/harness"
)

var killRounds = flag.Int("kills", 25, "rounds of kill -9")

// victim is a program that uses the mount until it dies, and then checks what is left.
type victim interface {
	step(random *rand.Rand) error
	check() error
}

// logVictim appends, and syncs now and then. It must find a prefix of what it wrote, at least as long as was synced.
type logVictim struct {
	name    string
	written []byte
	synced  int
}

func (v *logVictim) step(random *rand.Rand) error {
	file, err := os.OpenFile(v.name, os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o644)
	if err != nil {
		return err
	}
	defer file.Close()
	data := text(random.Uint64(), 1+random.IntN(1<<20>>random.IntN(12)))
	v.written = append(v.written, data...)
	if _, err = file.Write(data); err == nil && random.IntN(8) == 0 {
		if err = file.Sync(); err == nil {
			v.synced = len(v.written)
		}
	}
	return err
}

func (v *logVictim) check() error {
	got, _ := os.ReadFile(v.name)
	if len(got) < v.synced || !bytes.HasPrefix(v.written, got) {
		return fmt.Errorf("the log has %d bytes, of %d written and %d synced, or wrong ones", len(got), len(v.written), v.synced)
	}
	if v.written, v.synced = got, len(got); len(got) > 8<<20 {
		v.written, v.synced = nil, 0
		return errors.Join(os.Truncate(v.name, 0), syncFile(v.name))
	}
	return nil
}

func syncFile(name string) error {
	file, err := os.Open(name)
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}

// replaceVictim writes a new version and renames it over the old, without a sync. It must find one whole version.
type replaceVictim struct {
	name           string
	oldest, newest uint64
}

func version(n uint64) []byte { return text(n, int(n*7919%200000)) }

func (v *replaceVictim) step(*rand.Rand) error {
	v.newest++
	if err := os.WriteFile(v.name+".new", version(v.newest), 0o644); err != nil {
		return err
	}
	return os.Rename(v.name+".new", v.name)
}

func (v *replaceVictim) check() error {
	got, err := os.ReadFile(v.name)
	if v.oldest == 0 && errors.Is(err, os.ErrNotExist) {
		return nil
	}
	for n := max(v.oldest, 1); n <= v.newest; n++ {
		if len(got) == int(n*7919%200000) && bytes.Equal(got, version(n)) {
			v.oldest = n
			return nil
		}
	}
	return errors.Join(fmt.Errorf("the replaced file has %d bytes that are no version from %d to %d", len(got), v.oldest, v.newest), err)
}

// pageVictim overwrites pages and syncs each, as a database does. Only the last may be old.
type pageVictim struct {
	name          string
	pages         [256][]byte
	unsynced      int
	unsyncedBytes []byte
}

func (v *pageVictim) step(random *rand.Rand) error {
	file, err := os.OpenFile(v.name, os.O_CREATE|os.O_WRONLY, 0o644)
	if err != nil {
		return err
	}
	defer file.Close()
	v.unsynced, v.unsyncedBytes = random.IntN(len(v.pages)), text(random.Uint64(), 4096)
	if _, err = file.WriteAt(v.unsyncedBytes, int64(v.unsynced)*4096); err == nil {
		if err = file.Sync(); err == nil {
			v.pages[v.unsynced] = v.unsyncedBytes
		}
	}
	return err
}

func (v *pageVictim) check() error {
	got, _ := os.ReadFile(v.name)
	got = append(got, make([]byte, len(v.pages)*4096)...)
	for i, want := range v.pages {
		page := got[i*4096:][:4096]
		if i == v.unsynced && bytes.Equal(page, v.unsyncedBytes) {
			v.pages[i] = v.unsyncedBytes
		} else if !bytes.Equal(page, append(want, make([]byte, 4096-len(want))...)) {
			return fmt.Errorf("page %d is not what was synced", i)
		}
	}
	return nil
}

// upkeepVictim makes the kill fall in the optimiser, the collector or a rewrite of the index.
type upkeepVictim struct{ point string }

func (v upkeepVictim) step(random *rand.Rand) error {
	spec := fmt.Sprintf("level=0,extent=%dKiB", 16<<random.IntN(3))
	_, err := harness.Shell("", commandLimit, `bczfs policy set "$1" "$2"; bczfs optimize "$1"`, v.point, spec)
	return err
}

func (upkeepVictim) check() error { return nil }

func TestKillDuringWrites(t *testing.T) {
	s := newSite(t)
	s.mount()
	s.sh(`mkdir mnt/cold; cp -r "$SRC/fmt" mnt/cold; sync mnt/cold/fmt/*`)
	victims := []victim{
		&logVictim{name: s.path("mnt/log")}, &replaceVictim{name: s.path("mnt/config")},
		&pageVictim{name: s.path("mnt/pages")}, upkeepVictim{s.path("mnt/cold")},
	}
	for round := range uint64(*killRounds) {
		var users sync.WaitGroup
		for i, v := range victims {
			users.Go(func() {
				for random := rand.New(rand.NewPCG(round, uint64(i))); v.step(random) == nil; {
					time.Sleep(time.Millisecond)
				}
			})
		}
		random := rand.New(rand.NewPCG(round, 99))
		time.Sleep(time.Duration(random.Int64N(int64(1500*time.Millisecond) >> random.IntN(5))))
		s.daemon.Kill()
		users.Wait()
		if log := s.daemon.Log(); strings.Contains(log, "level=ERROR") || strings.Contains(log, "level=WARN") {
			t.Fatalf("round %d: the daemon logged:\n%s", round, log)
		}
		s.sh(`bczfs fsck data`)
		s.mount()
		for _, v := range victims {
			if err := v.check(); err != nil {
				t.Fatalf("round %d: %v", round, err)
			}
		}
		s.sh(`diff -r "$SRC/fmt" mnt/cold/fmt`)
	}
}

func TestUnsyncedDataIsCommittedByItself(t *testing.T) {
	s := newSite(t)
	s.mount()
	s.sh(`echo unsynced >mnt/file`)
	// A copy of DATA is what a kill at that moment would leave.
	s.eventually("it is committed", func() bool {
		return s.sh(`rm -rf copy out; cp -r data copy; bczfs export copy out >/dev/null 2>&1 && cat out/file 2>/dev/null || true`) == "unsynced"
	})
}
