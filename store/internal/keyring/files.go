package keyring

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"bczfs/store/internal/disk"
	"bczfs/store/internal/segments"
)

// DATA has the ring twice. Each is overwritten in place, one after the other. That works on a full disk, and leaves no old slot behind.
var names = [...]string{"keys", "keys.copy"}

// fileBytes keeps the two rings further apart on the disk than a burst of damage reaches.
const fileBytes = disk.BlockBytes + 64<<10

// ErrLost says that neither file has a ring.
var ErrLost = fmt.Errorf("its files %q and %q, without which no passphrase opens it, are missing or damaged; put back either from a backup", names[0], names[1])

// IsIn reports whether DATA has a ring.
func IsIn(dir disk.Dir) bool {
	found, _ := readCopies(dir)
	return found != copies{}
}

// locked keeps apart a daemon and the commands that change keys beside it. The directory of segments is the one thing in DATA that is never replaced.
func locked(dir disk.Dir, how int, work func() error) error {
	lock, err := dir.OpenRaw(segments.Dir, os.O_RDONLY)
	if err == nil {
		defer lock.Close()
		err = unix.Flock(int(lock.Fd()), how)
	}
	if disk.IgnoreMissing(err) != nil {
		return err
	}
	return work()
}

// copies has nil for a file that is missing or damaged.
type copies [len(names)]*Ring

func readCopies(dir disk.Dir) (found copies, err error) {
	for i, name := range names {
		disk.Uncache(dir, name)
		if ring, err := readFile(dir, name); err == nil {
			found[i] = &ring
		} else if !disk.IsDamage(err) {
			return found, err
		}
	}
	return found, nil
}

func readFile(dir disk.Dir, name string) (Ring, error) {
	file, err := dir.Open(name)
	if err != nil {
		return Ring{}, err
	}
	defer file.Close()
	block, err := io.ReadAll(io.NewSectionReader(file, 0, disk.BlockBytes))
	if err != nil {
		return Ring{}, err
	}
	return Decode(block)
}

// newest returns the index of the copy that counts.
func (c copies) newest() int {
	if c[0] == nil || c[1] != nil && c[1].Revision > c[0].Revision {
		return 1
	}
	return 0
}

// Read returns the rings that DATA has, the newer first. Only a key can tell whether they are to be trusted.
func Read(dir disk.Dir) (rings []Ring, err error) {
	err = locked(dir, unix.LOCK_SH, func() error {
		found, err := readCopies(dir)
		for _, ring := range [...]*Ring{found[found.newest()], found[1-found.newest()]} {
			if ring != nil {
				rings = append(rings, *ring)
			}
		}
		if err == nil && len(rings) == 0 {
			return ErrLost
		}
		return err
	})
	return slices.CompactFunc(rings, Ring.Equal), err
}

// writeFile takes new blocks for a file that was bad.
func writeFile(dir disk.Dir, name string, ring Ring, isNew bool) error {
	contents := ring.Encode()
	if contents = append(contents, disk.Padding(int64(len(contents)))...); isNew {
		if err := errors.Join(disk.CreateInPlace(dir, name), dir.Sync(".")); err != nil {
			return err
		}
		// A filesystem that compresses would keep no zeros.
		filler := make([]byte, fileBytes-len(contents))
		_, _ = rand.Read(filler) // It never fails.
		contents = append(contents, filler...)
	}
	file, err := dir.OpenForWriting(name)
	if err != nil {
		return err
	}
	defer file.Close()
	if _, err := file.WriteAt(contents, 0); err != nil {
		return err
	}
	return file.Sync()
}

// Remove is for a store whose creation never finished.
func Remove(dir disk.Dir) error {
	return errors.Join(disk.IgnoreMissing(dir.Remove(names[0])), disk.IgnoreMissing(dir.Remove(names[1])))
}
