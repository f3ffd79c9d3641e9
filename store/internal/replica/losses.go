package replica

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
)

// A segment whose object the bucket has lost gets a record, and is sent again if DATA has its bytes.
// Until it is back or no file needs it, each sync and unmount fails. Publishing goes on, so that the loss does not spread.

// ErrLost is wrapped by an error that names the files.
var ErrLost = errors.New("the bucket has lost data")

// maxNamed bounds the files in that error, and the lost objects that a sync asks for again.
const maxNamed = 20

type loss struct {
	segment record.SegmentID
	left    int64
}

func (c *core) losses(ctx context.Context) (all []loss, err error) {
	var next record.SegmentID
	err = c.Catalog.ViewInSteps(ctx, func(tx *catalog.Tx) (more bool) {
		for id, left := range tx.Segments().Losses(next) {
			if all, next = append(all, loss{id, left}), id+1; tx.Spent() {
				return true
			}
		}
		return false
	})
	return all, err
}

// reviewLosses brings Status.Loss up to date. It does not use the network.
func (c *core) reviewLosses(ctx context.Context) error {
	losses, err := c.losses(ctx)
	var first record.Object
	files := map[uint64]bool{}
	for i := 0; i < len(losses) && len(files) <= maxNamed && err == nil; i++ {
		var object record.Object
		if object, err = c.Locate(losses[i].segment); err == nil && object.Segment == losses[i].segment {
			if len(files) == 0 {
				first = object
			}
			err = c.Catalog.FilesBeyond(ctx, object.Segment, losses[i].left, files, maxNamed+1)
		}
	}
	if err != nil {
		return err
	}
	var now, was error
	inodes := slices.Sorted(maps.Keys(files))
	if len(inodes) > 0 {
		now = c.errLost(first, inodes)
	}
	c.locked(func() { was, c.loss = c.loss, now })
	if now != nil && (was == nil || was.Error() != now.Error()) {
		c.config.Log.Error("some files cannot be recovered from the bucket", "inodes", inodes[:min(len(inodes), maxNamed)], "error", now)
	}
	return nil
}

func (c *core) errLost(first record.Object, files []uint64) error {
	var names []string
	for _, ino := range files[:min(len(files), maxNamed)] {
		names = append(names, fmt.Sprintf("%q", c.Catalog.Path(ino)))
	}
	if len(files) > maxNamed {
		names = append(names, "and more")
	}
	return fmt.Errorf("%w, such as %s/%s, that these files need: %s. Put the objects back, or replace or delete the files; "+
		"or unmount and run bczfs fsck --repair, which lists them all and gives up what is lost", ErrLost, c.link.URL, first.Name(), strings.Join(names, ", "))
}

func (c *core) currentLoss() (err error) {
	c.locked(func() { err = c.loss })
	return err
}
