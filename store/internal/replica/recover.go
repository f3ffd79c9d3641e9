package replica

import (
	"context"
	"errors"
	"fmt"

	"bczfs/store/internal/disk"
	"bczfs/store/internal/index"
	"bczfs/store/internal/segments"
)

// maxChases bounds the fresh starts of a download whose parts a busy writer deletes.
const maxChases = 3

// recover gives a blank DATA the newest state that can be read.
func (f *Follower) recover(ctx context.Context, head manifest, label func() error) error {
	f.link.Store, f.link.Follower = head.store, true
	var lostParts []string
	var cause error
	for chases := 0; ; {
		err := f.receive(ctx, head, label)
		lost, isLost := errors.AsType[lostError](err)
		if !isLost {
			return err
		}
		if newest, headErr := f.readHead(ctx, f.client, head.seq); headErr == nil && newest.seq > head.seq && newest.store == head.store {
			if chases++; chases > maxChases {
				return fmt.Errorf("the writer deletes each index before it has been downloaded; give it a longer grace=: %w", err)
			}
			head = newest
			continue
		} else if headErr != nil && !isLoss(headErr) {
			return headErr
		}
		if lostParts = append(lostParts, lost.key); cause == nil {
			cause = err
		}
		if head, err = f.standIn(ctx, head, lostParts, cause); err != nil {
			return err
		}
	}
}

func (f *Follower) receive(ctx context.Context, head manifest, label func() error) error {
	if err := f.dir.MakePrivate(); err != nil {
		f.config.Log.Warn("cannot make DATA private; the files in it are", "error", err)
	}
	if err := f.beginReceiving(); err != nil {
		return err
	}
	if err := errors.Join(f.saveLink(), f.dir.Mkdir(segments.Dir)); err != nil {
		return err
	}
	if err := index.Build(f.dir, f.indexOptions, f.incoming(ctx, f.client, head, head.state.changes.keys()).Image()); err != nil {
		return fmt.Errorf("download the index: %w", err)
	}
	if err := label(); err != nil {
		return err
	}
	f.config.Log.Info("recovered a state from the bucket: " + head.state.describe())
	return f.endReceiving()
}

func (f *Follower) beginReceiving() error {
	f.receiving = true
	return errors.Join(disk.WriteFile(f.dir, receivingName, nil), f.dir.Sync("."))
}

func (f *Follower) endReceiving() error {
	err := errors.Join(f.dir.Sync("."), remove(f.dir, receivingName))
	f.receiving = err != nil
	return err
}
