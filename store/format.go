package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/index"
	"bczfs/store/internal/keyring"
	"bczfs/store/internal/parity"
	"bczfs/store/internal/segments"
)

const (
	formatVersion = 3
	formatName    = "format"
	// newFormatName marks a directory in which a store is being created.
	newFormatName = "format.new"
	// formatCopyName stands in for a label that is damaged. A store has it once it has parity or a bucket.
	formatCopyName = parity.LabelCopy
	formatPrefix   = "bczfs store, format "
	// encryptedLine follows the first. It keeps a store that has lost its keys from passing for a damaged one.
	encryptedLine = "encrypted\n"
)

// format is what a label says. Its version is 0 if there is none.
type format struct {
	version     int
	isEncrypted bool
}

func (f format) encode() []byte {
	text := fmt.Appendln(nil, formatPrefix+strconv.Itoa(f.version))
	if f.isEncrypted {
		return append(text, encryptedLine...)
	}
	return text
}

func parseFormat(text string) (_ format, ok bool) {
	number, ok := strings.CutPrefix(text, formatPrefix)
	number, rest, _ := strings.Cut(number, "\n")
	version, err := strconv.Atoi(number)
	return format{version, rest == encryptedLine}, ok && err == nil && version > 0
}

func readFormat(dir disk.Dir, name string) (format, error) {
	file, err := dir.Open(name)
	if disk.IsDamage(err) {
		return format{}, nil
	}
	if err != nil {
		return format{}, err
	}
	defer file.Close()
	text := make([]byte, 64)
	n, err := file.ReadAt(text, 0)
	if found, ok := parseFormat(string(text[:n])); ok {
		return found, nil
	}
	if disk.IsDamage(err) || errors.Is(err, unix.EISDIR) {
		return format{}, nil
	}
	return format{}, err
}

// readLabel returns the format that DATA declares.
func readLabel(dir disk.Dir) (format, error) {
	found, err := readFormat(dir, formatName)
	if found.version == 0 && err == nil {
		// Whatever else is called parity is no store.
		found, _ = readFormat(dir, formatCopyName)
	}
	return found, err
}

// ensureStore returns the version of the store in DATA, which it makes in an empty one if asked to.
func (s *Store) ensureStore(create bool) (version int, err error) {
	switch found, err := readLabel(s.dir); {
	case err != nil:
		return 0, err
	case found.version > formatVersion:
		return 0, fmt.Errorf("%w: it is format %d and this bczfs reads up to %d; upgrade bczfs", ErrNewerFormat, found.version, formatVersion)
	case found.version > 0:
		return found.version, nil
	}
	if err := expectEmpty(s.dir, create); err != nil {
		return 0, err
	}
	// A bucket whose first upload never came has keys already.
	if s.keys == nil {
		if begun, _ := readFormat(s.dir, newFormatName); begun.isEncrypted && !s.options.Unlocker.insists() {
			return 0, errors.New("an encrypted store was being made there; mount it with --encrypt again, or empty it")
		}
		if s.keys, err = s.options.Unlocker.create(s.dir); err != nil {
			return 0, err
		}
	}
	if err := s.createStore(); err != nil {
		return 0, fmt.Errorf("create a store: %w", err)
	}
	return formatVersion, nil
}

// label is the format that a store says it has.
type label struct {
	dir         disk.Dir
	version     atomic.Int64
	isEncrypted bool
	hasCopy     atomic.Bool
	// writeMu is held while the label or its copy is replaced.
	writeMu sync.Mutex
}

// allowsPacking is false for format 1, whose programs would take a packed run for damage.
func (l *label) allowsPacking() bool { return l.version.Load() > 1 }

// upgrade must go before each commit. Every store of an older format is a valid one
// of the newest, so only its label changes: one digit, in place, which is atomic and needs no space.
func (l *label) upgrade() error {
	if l.version.Load() == formatVersion {
		return nil
	}
	file, err := l.dir.OpenForWriting(formatName)
	if err == nil {
		defer file.Close()
		if _, err = file.WriteAt([]byte(formatLine()+"\n"), 0); err == nil {
			err = file.Sync()
		}
	}
	if err != nil {
		return fmt.Errorf("upgrade the store to format %d: %w", formatVersion, err)
	}
	l.version.Store(formatVersion)
	return nil
}

// prepareForParity upgrades the store, and gives it the directory for parity with a copy of the label.
func (l *label) prepareForParity() error {
	if err := l.upgrade(); err != nil || l.hasCopy.Load() {
		return err
	}
	found, err := readFormat(l.dir, formatCopyName)
	if found.version != formatVersion && err == nil {
		err = l.write(formatCopyName)
	}
	l.hasCopy.Store(err == nil)
	return err
}

// write takes a new block, since the old one may be bad.
func (l *label) write(name string) error {
	const unfinished = parity.Dir + "/" + newFormatName
	l.writeMu.Lock()
	defer l.writeMu.Unlock()
	if err := l.dir.Mkdir(parity.Dir); err != nil {
		return err
	}
	if err := disk.WriteFile(l.dir, unfinished, format{int(l.version.Load()), l.isEncrypted}.encode()); err != nil {
		return err
	}
	return errors.Join(disk.Publish(l.dir, unfinished, name), l.dir.Sync(parity.Dir))
}

// scrub returns what is wrong with the label and its copy, and mends that if asked to.
func (l *label) scrub(mend bool) (damage []error, err error) {
	for _, name := range []string{formatName, formatCopyName} {
		disk.Uncache(l.dir, name)
		_, statErr := l.dir.Stat(name)
		if found, readErr := readFormat(l.dir, name); (found.version == 0 || found.isEncrypted != l.isEncrypted) && readErr == nil && (name == formatName || statErr == nil) {
			if damage = append(damage, fmt.Errorf("the file %q is damaged", name)); mend {
				err = errors.Join(err, l.write(name))
			}
		}
	}
	return damage, err
}

// expectEmpty fails unless a store is to be made in a directory that has none.
func expectEmpty(dir disk.Dir, create bool) error {
	names, err := dir.List(".")
	if err != nil {
		return err
	}
	names = slices.DeleteFunc(names, func(name string) bool { return name == "lost+found" || name == encryptingName })
	begun, err := readFormat(dir, newFormatName)
	switch unfinished := begun.version > 0 || slices.Equal(names, []string{newFormatName}); {
	case err != nil:
		return err
	case len(names) > 0 && !unfinished && index.IsIn(names):
		return fmt.Errorf("its file %q is missing or damaged; if it is a store, write the line %q to that file", formatName, formatLine())
	case len(names) > 0 && !unfinished && !create:
		return fmt.Errorf("%w; name the DATA of one, which is not where it is mounted", ErrNotAStore)
	case len(names) > 0 && !unfinished:
		return fmt.Errorf("%w, and not empty; name a new or empty directory, or an existing store", ErrNotAStore)
	case !create:
		return fmt.Errorf("%w: it is empty; a writable mount creates one", ErrNotAStore)
	}
	return nil
}

func formatLine() string { return formatPrefix + strconv.Itoa(formatVersion) }

func (s *Store) newLabel() []byte { return format{formatVersion, s.keys != nil}.encode() }

func (s *Store) saveKeys() error {
	if s.keys == nil {
		return nil
	}
	return s.keys.Save()
}

// createStore names the format last, so that a crash leaves a directory that is simply created again.
func (s *Store) createStore() error {
	dir, log := s.dir, s.options.Log
	if err := dir.MakePrivate(); err != nil {
		log.Warn("cannot make DATA private; the files in it are", "error", err)
	}
	if err := errors.Join(disk.WriteFile(dir, newFormatName, s.newLabel()), dir.Sync(".")); err != nil {
		return err
	}
	if err := errors.Join(dir.Mkdir(segments.Dir), keyring.Remove(dir), s.saveKeys(), index.Create(dir, s.keys.Key())); err != nil {
		return err
	}
	db, err := index.Open(dir, index.Options{Key: s.keys.Key(), SyncData: func() error { return nil }, NeedsTidy: func() {}, Log: log})
	if err != nil {
		return err
	}
	if err = catalog.Format(db, uint32(os.Geteuid()), uint32(os.Getegid())); err == nil {
		err = db.Commit()
	}
	if err := errors.Join(err, db.Close()); err != nil {
		return err
	}
	return errors.Join(disk.Publish(dir, newFormatName, formatName), syncParent(dir))
}

// syncParent makes DATA's own name durable, where its parent may be opened.
func syncParent(dir disk.Dir) error {
	if err := dir.Sync(".."); !errors.Is(err, os.ErrPermission) && !errors.Is(err, unix.EINVAL) {
		return err
	}
	return nil
}

// makeData makes a DATA that is missing.
func makeData(path string) error {
	if err := os.MkdirAll(filepath.Dir(filepath.Clean(path)), 0o755); err != nil {
		return err
	}
	if err := os.Mkdir(path, 0o700); !errors.Is(err, os.ErrExist) {
		return err
	}
	return nil
}
