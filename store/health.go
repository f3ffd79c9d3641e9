package store

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"bczfs/store/internal/disk"
	"bczfs/store/internal/health"
	"bczfs/store/internal/parity"
	"bczfs/store/internal/record"
	"bczfs/store/internal/replica"
)

// What is known of damage.
type (
	Health      = health.Status
	ScrubReport = health.Report
	Loss        = health.Loss
	Mend        = health.Mend
)

// Options.ParityPercent is ParityOff, or at most MaxParityPercent.
const (
	ParityOff        = -1
	MaxParityPercent = record.MaxParityPercent
)

// Scrub reads all that is stored, snapshots and any bucket included, and mends what it can unless the store is read-only.
// If ctx ends, the next call goes on from there. progress may be nil.
func (s *Store) Scrub(ctx context.Context, progress Progress) (report ScrubReport, err error) {
	err = s.scrubs.run(ctx, func(ctx context.Context) (err error) {
		s.freezeMu.RLock()
		defer s.freezeMu.RUnlock()
		// Data that cannot be flushed is left out, and its writer is told.
		_ = s.buffers.FlushAll()
		report, err = s.health.Scrub(ctx, health.Asked, progress)
		return err
	})
	return report, err
}

// IsScrubbing reports whether a call of Scrub is under way.
func (s *Store) IsScrubbing() bool { return s.scrubs.count() > 0 }

// connectHealth comes last in connect.
func (s *Store) connectHealth() {
	s.guard = &parity.Guard{Files: s.parity, Segments: s.segments, Catalog: s.catalog, Gauge: s.space, Prepare: s.label.prepareForParity, Suspect: s.mender.Suspect}
	s.room.Parity = s.guard
	s.health = &health.Keeper{
		Data: s.dir, Catalog: s.catalog, Room: s.room, Blobs: s.blobs, Extents: s.reads.Extents, Collector: s.collector,
		Parity: s.guard, Mender: s.mender, Log: s.options.Log,
		Bucket: func() health.Bucket { return s.remote() },
		CheckRest: func(ctx context.Context) ([]error, error) {
			inLabel, labelErr := s.scrubSmallFiles(!s.readOnly())
			inIndex, err := s.index.Scrub(ctx, !s.readOnly())
			return append(inLabel, inIndex...), errors.Join(labelErr, err)
		},
	}
}

// scrubSmallFiles sees to the label, any keys, and to the link to any bucket.
func (s *Store) scrubSmallFiles(mend bool) (damage []error, err error) {
	damage, err = s.label.scrub(mend)
	if s.keys != nil {
		inKeys, keysErr := s.keys.Scrub(mend)
		damage, err = append(damage, inKeys...), errors.Join(err, keysErr)
	}
	r := s.remote()
	if r == nil {
		return damage, err
	}
	inLink, linkErr := r.ScrubLink(mend)
	damage, err = append(damage, inLink...), errors.Join(err, linkErr)
	// Such a DATA may never have parity, with which the label otherwise gets its copy.
	if mend && err == nil && s.label.version.Load() == formatVersion {
		err = s.label.prepareForParity()
	}
	// A copy that is only to be added can wait for room.
	if len(damage) == 0 && disk.IsFull(err) {
		return nil, nil
	}
	return damage, err
}

// noteDamageAtOpen mends the small files, and counts that and what the index has worked around.
// A follower counts nothing, and any other read-only store leaves all for a scrub to find.
func (s *Store) noteDamageAtOpen() {
	_, follows := s.remote().(*replica.Follower)
	if s.options.ReadOnly && !follows {
		return
	}
	damage, err := s.scrubSmallFiles(true)
	if s.warn("mend a file from its copy", err); len(damage) > 0 {
		s.options.Log.Warn("found damage, and mended it from a copy", "damage", errors.Join(damage...))
	}
	if !follows {
		s.health.NoteMended(append(damage, s.index.Findings()...))
	}
}

func checkParityPercent(percent int) error {
	if percent < ParityOff || percent > MaxParityPercent {
		return fmt.Errorf("parity= must be off, or a percentage from 1 to %d", MaxParityPercent)
	}
	return nil
}

// rememberParity keeps the setting that the options give, if any.
func (s *Store) rememberParity() error {
	if s.options.ParityPercent == 0 {
		return nil
	}
	if err := s.health.Edit(func(h *record.Health) { h.ParityPercent = max(s.options.ParityPercent, 0) }); err != nil {
		return fmt.Errorf("remember parity=: %w", err)
	}
	return s.commit()
}

// cover returns once some segments have their parity, as far as the disk has room.
func (s *Store) cover(ctx context.Context, scope parity.Scope) error {
	_, err := s.guard.Run(ctx, scope)
	return err
}

// hereSince returns when DATA was made or upgraded, from which its first scrub is counted.
func hereSince(dir disk.Dir) time.Time {
	if file, err := dir.OpenRaw(formatName, os.O_RDONLY); err == nil {
		defer file.Close()
		if info, err := file.Stat(); err == nil {
			return info.ModTime()
		}
	}
	return time.Now()
}
