// Package passphrase gets passphrases from a terminal or a file, and keeps them out of core dumps.
package passphrase

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"

	"golang.org/x/sys/unix"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"bczfs/store"
)

// maxFileBytes refuses a device, or a file that was named by mistake.
const maxFileBytes = 64 << 10

// Source is a passfile, or the terminal if it has no Path.
type Source struct {
	Path string
	// Opened, unless nil, is read in place of Path.
	Opened *os.File
	// Flag is how a file is named, and Subject what the terminal asks for.
	Flag, Subject string

	mu sync.Mutex
	// read is kept, since the file may be a pipe.
	read []byte
}

// Get asks twice for a passphrase that is new. The caller may wipe what it returns.
func (s *Source) Get(ctx context.Context, isNew bool) (_ []byte, err error) {
	ForbidCores()
	if s.Path == "" {
		return s.ask(ctx, isNew)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.read == nil {
		s.read, err = s.readFile()
	}
	return slices.Clone(s.read), err
}

// Forget wipes what has been read.
func (s *Source) Forget() {
	s.mu.Lock()
	defer s.mu.Unlock()
	clear(s.read)
	s.read = nil
}

// Open opens the passfile.
func (s *Source) Open() (*os.File, error) {
	file, err := os.Open(s.Path)
	if err != nil {
		return nil, fmt.Errorf("the passfile cannot be read: %w; name a file that holds the passphrase", err)
	}
	return file, nil
}

func (s *Source) readFile() (passphrase []byte, err error) {
	file := s.Opened
	if s.Opened = nil; file == nil {
		if file, err = s.Open(); err != nil {
			return nil, err
		}
	}
	defer file.Close()
	if passphrase, err = parse(file); err != nil {
		return nil, fmt.Errorf("the passfile %q: %w; name a file that holds just the passphrase", s.Path, err)
	}
	return passphrase, nil
}

// parse leaves out what editors add: a byte order mark, and line ends at the end.
func parse(file io.Reader) ([]byte, error) {
	saved, err := io.ReadAll(io.LimitReader(file, maxFileBytes+1))
	defer clear(saved)
	if err != nil {
		return nil, err
	} else if len(saved) > maxFileBytes {
		return nil, fmt.Errorf("it has more than %d KiB", maxFileBytes>>10)
	}
	text, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), saved)
	if text = bytes.TrimRight(text, "\r\n"); err == nil && len(text) == 0 {
		err = errors.New("it is empty")
	}
	return text, err
}

// Unlocker opens stores with the source's passphrase. Naming a file says that the store must be encrypted.
func (s *Source) Unlocker(ctx context.Context) *store.Unlocker {
	return &store.Unlocker{
		Passphrase:    func(isNew bool) ([]byte, error) { return s.Get(ctx, isNew) },
		OfferRecovery: func(key []byte) (bool, error) { return s.offer(ctx, key) },
		Insists:       s.Path != "",
	}
}

type contextKey struct{}

// NewContext lets any command that opens a store find the one way to unlock it.
func NewContext(ctx context.Context, unlocker *store.Unlocker) context.Context {
	return context.WithValue(ctx, contextKey{}, unlocker)
}

// UnlockerIn returns nil unless ctx is from NewContext.
func UnlockerIn(ctx context.Context) *store.Unlocker {
	unlocker, _ := ctx.Value(contextKey{}).(*store.Unlocker)
	return unlocker
}

// ForbidCores keeps this process's memory out of core dumps. The kernel does not even pass a core to a collector if the limit is 1.
func ForbidCores() {
	_ = unix.Setrlimit(unix.RLIMIT_CORE, &unix.Rlimit{Cur: 1, Max: 1}) // It fails only if the limit is 0.
	_ = os.WriteFile("/proc/self/coredump_filter", []byte("0"), 0)     // A kernel that makes no cores lacks it.
}
