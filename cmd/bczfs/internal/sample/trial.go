package sample

import (
	"context"
	"errors"
	"os"
	"slices"
	"syscall"

	"bczfs/bicrit"
	"bczfs/policies"
	"bczfs/store"
)

// Trial is what a policy would do to all the data that a sample stands for.
type Trial struct {
	StoredBytes int64
	// DecodeNs is predicted for all of it, and SmallReadNs for one read. EncodeNs is measured, and summed over the cores.
	DecodeNs, SmallReadNs, EncodeNs int64
	Missed                          bool
}

// Try puts the sample in a temporary store, so that its blocks and dictionaries are chosen as in any other.
func (s *Sample) Try(ctx context.Context, policy policies.Policy, model bicrit.Model) (_ Trial, err error) {
	dir, err := os.MkdirTemp("", "bczfs-sample-")
	if err != nil {
		return Trial{}, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	scratch, err := store.Open(ctx, dir, store.Options{
		Paused: true, ParityPercent: store.ParityOff, Model: func(bool) bicrit.Model { return model },
		// The sample may be of an encrypted store, so it reaches the disk only under a key that is thrown away.
		Unlocker: &store.Unlocker{Encrypts: true},
	})
	if err != nil {
		return Trial{}, err
	}
	defer func() { err = errors.Join(err, scratch.Close()) }()
	ino, err := s.writeTo(ctx, scratch, s.asOneFile(policy))
	if err != nil {
		return Trial{}, err
	}
	started := cpuNs()
	if err := scratch.Optimize(ctx, ino); err != nil {
		return Trial{}, err
	}
	work := cpuNs() - started
	stats, err := scratch.Stats(ctx, ino, store.StatsQuery{})
	if err != nil {
		return Trial{}, err
	}
	whole := func(part int64) int64 { return int64(float64(part) * float64(s.Bytes) / float64(len(s.Data))) }
	return Trial{whole(stats.StoredBytes), whole(stats.PredictedNs), stats.File.SmallReadNs(), whole(work), stats.MissedBytes > 0}, nil
}

func (s *Sample) writeTo(ctx context.Context, scratch *store.Store, policy policies.Policy) (ino uint64, err error) {
	if err := scratch.SetXattr(store.Root, policies.Xattr, []byte(policy.String()), store.XattrAny); err != nil {
		return 0, err
	}
	file, err := scratch.Create(store.Root, "sample", store.NewInode{Mode: syscall.S_IFREG | 0o600})
	if err != nil {
		return 0, err
	}
	var offset int64
	for piece := range slices.Chunk(s.Data, leastPieceBytes) {
		if err := scratch.Write(ctx, file.Ino, offset, piece); err != nil {
			return 0, err
		}
		offset += int64(len(piece))
	}
	return file.Ino, scratch.SyncAll()
}

func cpuNs() int64 {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // It fails only for bad arguments.
	return usage.Utime.Nano() + usage.Stime.Nano()
}
