// Package hostmodel keeps this machine's decode time model between runs.
package hostmodel

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"os/user"
	"path/filepath"
	"runtime"
	"sync"

	"github.com/klauspost/cpuid/v2"

	"bczfs/bicrit"
	"bczfs/cmd/bczfs/internal/outfile"
	"bczfs/internal/reach"
)

const (
	// decoderVersion changes when the decoder's speed does, which retires
	// the saved models.
	decoderVersion = 2
	maxFileSize    = 64 << 10
)

// saved is the file's contents.
type saved struct {
	Machine string       `json:"machine"`
	Model   bicrit.Model `json:"nanoseconds"`
}

// machine describes what a model is valid for.
func machine() string {
	cpu := &cpuid.CPU
	return fmt.Sprintf("%s %s (family %d, model %d, AVX2 %t), decoder %d",
		runtime.GOARCH, cpuName(), cpu.Family, cpu.Model, cpu.Has(cpuid.AVX2), decoderVersion)
}

// cpuName falls back on the host's name where the CPU does not give its own.
func cpuName() string {
	if name := cpuid.CPU.BrandName; name != "" {
		return name
	}
	host, _ := os.Hostname()
	return host
}

// Path returns where the model is saved. Each kind of machine has a file of its
// own, since several may share one home directory.
func Path() (string, error) {
	dir, err := os.UserConfigDir()
	if err != nil {
		// A mount from fstab or systemd has no HOME.
		account, lookupErr := user.Current()
		if lookupErr != nil || account.HomeDir == "" {
			return "", fmt.Errorf("nowhere to keep the model: %w; set XDG_CONFIG_HOME to a directory", err)
		}
		dir = filepath.Join(account.HomeDir, ".config")
	}
	return filepath.Join(dir, "bczfs", fmt.Sprintf("model-%08x.json", crc32.ChecksumIEEE([]byte(machine())))), nil
}

// Load returns the saved model. The error wraps fs.ErrNotExist if there is none.
func Load() (bicrit.Model, error) {
	path, err := Path()
	if err != nil {
		return bicrit.Model{}, errors.Join(err, fs.ErrNotExist)
	}
	file, err := os.Open(path)
	if err != nil {
		return bicrit.Model{}, err
	}
	defer file.Close()
	var contents saved
	if err := json.NewDecoder(io.LimitReader(file, maxFileSize)).Decode(&contents); err != nil {
		return bicrit.Model{}, fmt.Errorf("%s is damaged: %w", path, err)
	}
	if contents.Machine != machine() {
		return bicrit.Model{}, fmt.Errorf("%s is from another machine: %q", path, contents.Machine)
	}
	if err := contents.Model.Check(); err != nil {
		return bicrit.Model{}, fmt.Errorf("%s: %w", path, err)
	}
	return contents.Model, nil
}

// Save replaces the saved model and returns its path.
func Save(model bicrit.Model) (string, error) {
	path, err := Path()
	if err != nil {
		return "", err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return "", err
	}
	return path, outfile.Write(path, outfile.Options{Replace: true, Mode: 0o666}, func(w io.Writer) error {
		encoder := json.NewEncoder(w)
		encoder.SetIndent("", "  ")
		return encoder.Encode(saved{machine(), model})
	})
}

// Source hands out the model to use. It is safe for concurrent use.
type Source struct {
	// Log hears of calibration, and of a saved model that cannot be used.
	Log *slog.Logger
	// Calibrate is bicrit.Calibrate if nil.
	Calibrate func(context.Context) (bicrit.Model, error)

	// shunned lists directories that must not be entered, and atStart is the model from before that held.
	shunned func() []string
	atStart *bicrit.Model

	warn sync.Once
	// mu is held while calibrating, and guards measured. Only callers with an
	// absolute bound take it, so levels never wait for a calibration.
	mu       sync.Mutex
	measured *bicrit.Model
}

// Shun reads the saved model now, and afterwards leaves its file alone whenever the way there leads through
// one of dirs. A daemon that used a file on its own mount could wait for itself for ever. Call it before Model.
func (s *Source) Shun(dirs func() []string) {
	if model, err := s.load(); err == nil {
		s.atStart = &model
	}
	s.shunned = dirs
}

func (s *Source) outOfReach() bool {
	if s.shunned == nil {
		return false
	}
	path, err := Path()
	if err == nil {
		path, err = filepath.Abs(path)
	}
	return err == nil && reach.LeadsThrough(path, s.shunned())
}

func (s *Source) load() (bicrit.Model, error) {
	if s.outOfReach() {
		if s.atStart == nil {
			return bicrit.Model{}, fs.ErrNotExist
		}
		return *s.atStart, nil
	}
	model, err := Load()
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		s.warn.Do(func() { s.Log.Warn("ignoring the saved time model; run bczfs calibrate to replace it", "cause", err) })
	}
	return model, err
}

// Model returns the saved model, read afresh so that a running mount follows
// "bczfs calibrate". Without one, a relative bound gets the built-in model, and
// an absolute bound waits while this machine is measured.
func (s *Source) Model(ctx context.Context, absolute bool) (bicrit.Model, error) {
	model, err := s.load()
	if err == nil {
		return model, nil
	}
	if !absolute {
		return bicrit.DefaultModel(), nil
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if s.measured != nil {
		return *s.measured, nil
	}
	s.Log.Info("measuring this machine's decode speed, once, for speed= and time=")
	calibrate := s.Calibrate
	if calibrate == nil {
		calibrate = bicrit.Calibrate
	}
	if model, err = calibrate(ctx); err != nil {
		return model, err
	}
	s.measured = &model
	if s.outOfReach() {
		s.Log.Info("the time model is not saved, since its place is on a bczfs mount; set XDG_CONFIG_HOME elsewhere to keep it")
	} else if _, err := Save(model); err != nil {
		s.Log.Warn("the time model is not saved, so the next run will measure again", "cause", err)
	}
	return model, nil
}
