// Package sample picks data that stands for a whole tree.
package sample

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"bczfs/policies"
)

const (
	// budgetBytes takes seconds to encode.
	budgetBytes = 16 << 20
	// A piece is at least two of archive's blocks, and a quarter of an extent.
	leastPieceBytes, piecesPerExtent = 1 << 20, 4
)

// Scope says which of a tree's files are sampled.
type Scope bool

const (
	Everything Scope = false
	// Inheritors are the files that a policy on the tree would apply to.
	Inheritors Scope = true
)

// Sample is evenly spaced pieces of a tree's files laid end to end, which is much as the optimiser packs them.
type Sample struct {
	Data []byte
	// Files and Bytes count all that the sample stands for, and Stored the space that takes now.
	Files, Bytes, Stored int64
	// typicalFileBytes is the size of the file that the average byte is in.
	typicalFileBytes float64
}

// Take returns one sample that suits all the policies, so that they can be compared on it.
func Take(ctx context.Context, top string, compared []policies.Policy, scope Scope) (Sample, error) {
	pieceBytes := int64(leastPieceBytes)
	for _, policy := range compared {
		pieceBytes = max(pieceBytes, int64(policy.ExtentSize()/piecesPerExtent))
	}
	var s Sample
	var squares float64
	err := eachFile(ctx, top, scope, func(path string, stat *syscall.Stat_t) error {
		var bytes int64
		for _, length := range dataRuns(path, stat.Size) {
			bytes += length
		}
		s.Files, s.Bytes, s.Stored = s.Files+1, s.Bytes+bytes, s.Stored+512*stat.Blocks
		squares += float64(bytes) * float64(bytes)
		return nil
	})
	if err != nil || s.Bytes == 0 {
		return s, err
	}
	s.typicalFileBytes = squares / float64(s.Bytes)

	// One piece is taken from the middle of each stride.
	stride := max(s.Bytes/max(budgetBytes/pieceBytes, 1), pieceBytes)
	next, offset := (stride-pieceBytes)/2, int64(0)
	err = eachFile(ctx, top, scope, func(path string, stat *syscall.Stat_t) error {
		for at, length := range dataRuns(path, stat.Size) {
			start := offset
			for offset += length; next < offset; next += stride {
				from, to := max(next, start), min(next+pieceBytes, offset)
				if err := s.read(path, at+from-start, to-from); err != nil {
					return err
				}
				if to < next+pieceBytes {
					break
				}
			}
		}
		return nil
	})
	return s, err
}

// dataRuns yields the offset and the length of each stretch between a file's holes, which no store keeps.
// A small file is not worth opening for that, and what cannot be asked counts as data.
func dataRuns(path string, size int64) iter.Seq2[int64, int64] {
	return func(yield func(at, length int64) bool) {
		if size <= leastPieceBytes {
			yield(0, size)
			return
		}
		file, err := os.Open(path)
		if err != nil {
			yield(0, size)
			return
		}
		defer file.Close()
		for end := int64(0); end < size; {
			start, err := file.Seek(end, unix.SEEK_DATA)
			if errors.Is(err, unix.ENXIO) {
				return
			}
			start = max(start, end)
			if end, err = file.Seek(start, unix.SEEK_HOLE); err != nil || end <= start {
				end = size
			}
			if !yield(start, max(end-start, 0)) {
				return
			}
		}
	}
}

// asOneFile returns the policy that does to the sample, taken as one file, what policy does to the files.
// Only time= differs: it becomes the speed that it asks of a typical file, or of a pack of small ones, in extents of about that size.
func (s *Sample) asOneFile(policy policies.Policy) policies.Policy {
	if policy.FileTime() == 0 {
		return policy
	}
	bytes := max(s.typicalFileBytes, float64(policy.PackSize()))
	speed, extent := bytes/policy.FileTime().Seconds(), policy.ExtentSize()
	for extent > 4<<10 && float64(extent) > 1.5*bytes {
		extent /= 2
	}
	spec := fmt.Sprintf("speed=%.0fB/s,extent=%d", min(max(speed, 1e6), 1e15), extent)
	if policy.Quick() {
		spec += ",effort=quick"
	}
	asSpeed, err := policies.Parse(spec)
	if err != nil {
		return policy
	}
	return asSpeed
}

func (s *Sample) read(path string, offset, length int64) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	data, err := io.ReadAll(io.NewSectionReader(file, offset, length))
	s.Data = append(s.Data, data...)
	return err
}

// eachFile visits each regular file once, leaving out other filesystems and what is outside the scope.
func eachFile(ctx context.Context, top string, scope Scope, visit func(path string, stat *syscall.Stat_t) error) error {
	top, err := filepath.EvalSymlinks(top)
	if err != nil {
		return err
	}
	var device uint64
	linked := map[uint64]bool{}
	return filepath.WalkDir(top, func(path string, entry fs.DirEntry, err error) error {
		var stat syscall.Stat_t
		if err == nil {
			err = syscall.Lstat(path, &stat)
		}
		if errors.Is(err, fs.ErrNotExist) {
			return nil // Deleted meanwhile.
		}
		if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		if path == top {
			device = stat.Dev
		}
		size, _ := unix.Lgetxattr(path, policies.Xattr, nil)
		switch excluded := scope == Inheritors && path != top && size > 0 || stat.Dev != device; {
		case excluded && entry.IsDir():
			return filepath.SkipDir
		case excluded || !entry.Type().IsRegular() || linked[stat.Ino]:
			return nil
		case stat.Nlink > 1:
			linked[stat.Ino] = true
		}
		return visit(path, &stat)
	})
}
