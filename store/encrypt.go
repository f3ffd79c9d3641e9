package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"bczfs/store/internal/check"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/encrypt"
	"bczfs/store/internal/parity"
	"bczfs/store/internal/replica"
)

// encryptingName marks a store that Encrypt has not finished. Nothing else opens it.
const encryptingName = "encrypting"

var errStillEncrypting = errors.New("it is a copy that bczfs encrypt has not finished; run that command again")

// EncryptOptions configure Encrypt.
type EncryptOptions struct {
	// Old is for a store that is encrypted already, which then gets a new master key. New must have Encrypts set.
	Old, New *Unlocker
	// Progress counts each stored byte twice: as it is copied, and as it is verified. It may be nil.
	Progress Progress
}

// Encrypt makes an encrypted copy of the store at from, with its snapshots and without its bucket, in the new or empty directory to.
// It changes nothing in the first. If it is interrupted, a second call goes on from there.
func Encrypt(ctx context.Context, from, to string, options EncryptOptions) (err error) {
	old, err := openPath(from, Options{ReadOnly: true, Unlocker: options.Old}, openMode{salvage: true, ctx: ctx})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, old.Close()) }()
	if causes := slices.Concat(old.index.Losses().Causes, old.skipped); len(causes) > 0 {
		return fmt.Errorf("%q: %w; run bczfs fsck --repair on it first", from, causes[0])
	}
	if err := old.expectAll(ctx); err != nil {
		return fmt.Errorf("%q: %w", from, err)
	}
	if err := beginEncrypting(from, to); err != nil {
		return fmt.Errorf("%q: %w", to, err)
	}
	settings := Options{Paused: true, Unlocker: options.New}
	s, err := openPath(to, settings, openMode{create: true, indexOnly: true, encrypting: true})
	if err != nil {
		return err
	}
	if err = errors.Join(s.copyFrom(ctx, old, options.Progress), s.release()); disk.IsFull(err) {
		return fmt.Errorf("%w; free some space, and run the command again", err)
	} else if err != nil {
		return err
	}
	if s, err = openPath(to, settings, openMode{encrypting: true}); err != nil {
		return err
	}
	if err := errors.Join(s.cover(ctx, parity.All), s.Close(), old.expectAll(ctx)); err != nil {
		return err
	}
	dir := disk.OS(to)
	return cmp.Or(dir.Remove(encryptingName), dir.Sync("."))
}

// expectAll keeps a copy that lacks changes from passing for the whole store, whose bucket may then be deleted.
func (s *Store) expectAll(ctx context.Context) error {
	if inspector, attached := s.remote().(*replica.Inspector); attached {
		return inspector.ExpectAll(ctx)
	}
	return nil
}

func beginEncrypting(from, to string) error {
	source, err := filepath.EvalSymlinks(from)
	if err != nil {
		return err
	}
	// The new directory may not exist yet, nor its parents.
	for above := to; ; above = filepath.Dir(above) {
		if place, err := filepath.EvalSymlinks(above); err == nil {
			source, _ = filepath.Abs(source)
			if place, _ = filepath.Abs(place); strings.HasPrefix(place+"/", source+"/") {
				return errors.New("it is the old store, or inside it; name a directory beside that")
			}
			break
		} else if above == filepath.Dir(above) {
			return err
		}
	}
	if err := makeData(to); err != nil {
		return err
	}
	dir := disk.OS(to)
	switch names, err := dir.List("."); {
	case err != nil || slices.Contains(names, encryptingName):
		return err
	case slices.ContainsFunc(names, func(name string) bool { return name != "lost+found" }):
		return errors.New("it is not empty, and no unfinished copy; name a new or empty directory")
	}
	return cmp.Or(disk.WriteFile(dir, encryptingName, nil), dir.Sync("."))
}

func (s *Store) copyFrom(ctx context.Context, old *Store, progress Progress) error {
	if progress == nil {
		progress = func(int64, int64) {}
	}
	total, err := encrypt.StoredBytes(old.index)
	if err == nil {
		from, to := encrypt.Side{Index: old.index, Blobs: old.blobs}, encrypt.Side{Index: s.index, Blobs: s.blobs}
		err = encrypt.Copy(ctx, from, to, func(done int64) { progress(done, 2*total) })
	}
	if err != nil {
		return err
	}
	problems, err := check.Recount(ctx, s.index, s.blobs, func(done, _ int64) { progress(total+min(done, total), 2*total) })
	if len(problems) > 0 {
		return fmt.Errorf("the old store is damaged (%s); run bczfs fsck --repair on it, and then this command again", describeProblem(problems[0]))
	}
	return err
}

func describeProblem(p Problem) string {
	if p.Path == "" {
		return p.Detail
	}
	return fmt.Sprintf("%q: %s", p.Path, p.Detail)
}
