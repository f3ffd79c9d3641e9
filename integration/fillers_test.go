package integration

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

func randomBytes(random *rand.Rand, n int) []byte {
	data := make([]byte, n)
	for i := range data {
		data[i] = byte(random.Uint32())
	}
	return data
}

func randomName(random *rand.Rand, length int) string {
	return fmt.Sprintf("%x", randomBytes(random, length/2))
}

func inFile(path string, use func(*os.File) error) error {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o644)
	if err != nil {
		return err
	}
	return errors.Join(use(file), file.Close())
}

// fillers each take some space in their own way, with files in dir.
var fillers = []struct {
	name string
	add  func(random *rand.Rand, dir string) error
}{
	{"names", func(random *rand.Rand, dir string) (err error) {
		for i := 0; i < 200 && err == nil; i++ {
			err = os.WriteFile(filepath.Join(dir, randomName(random, 100+random.IntN(150))), nil, 0o644)
		}
		return err
	}},
	{"attributes", func(random *rand.Rand, dir string) error {
		return inFile(dir+"/attributes", func(file *os.File) (err error) {
			for i := 0; i < 30 && err == nil; i++ {
				err = unix.Fsetxattr(int(file.Fd()), "user."+randomName(random, 40), randomBytes(random, random.IntN(64<<10>>random.IntN(12))), 0)
			}
			return err
		})
	}},
	{"fragments", func(random *rand.Rand, dir string) error {
		return inFile(dir+"/fragments", func(file *os.File) (err error) {
			for i := int64(0); i < 1000 && err == nil; i++ {
				_, err = file.WriteAt(randomBytes(random, 1+random.IntN(40)), 100*i)
			}
			return err
		})
	}},
	{"data", func(random *rand.Rand, dir string) error {
		return os.WriteFile(dir+"/data", randomBytes(random, random.IntN(400<<10)), 0o644)
	}},
	{"small files", func(random *rand.Rand, dir string) (err error) {
		for i := 0; i < 100 && err == nil; i++ {
			err = os.WriteFile(filepath.Join(dir, fmt.Sprint(i)), randomBytes(random, random.IntN(3000)), 0o644)
		}
		return err
	}},
	{"links", func(random *rand.Rand, dir string) (err error) {
		for i := 0; i < 50 && err == nil; i++ {
			name := filepath.Join(dir, "link"+fmt.Sprint(i))
			if err = os.Symlink(randomName(random, 2+random.IntN(4000)), name); err == nil {
				err = os.Link(name, name+"-again")
			}
			if err == nil {
				err = os.Rename(name, name+randomName(random, 240))
			}
		}
		return err
	}},
	{"holes", func(random *rand.Rand, dir string) error {
		return inFile(dir+"/holes", func(file *os.File) error {
			_, err := file.Write(randomBytes(random, 20000))
			for i := int64(0); i < 1000 && err == nil; i++ {
				err = unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 20*i+1, 1)
			}
			return err
		})
	}},
}
