package replica

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"bczfs/store/internal/bucket"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/keyring"
)

// An encrypted store's ring of keys is in the bucket twice, under its revision. Older ones are deleted at once, since they have the keys that were removed.
const keysPrefix = "keys/"

// maxUnproven bounds the time that trying a passphrase takes.
const maxUnproven = 2

func keysKey(revision uint64) string { return fmt.Sprintf("%s%016d", keysPrefix, revision) }

var errNoKeys = fmt.Errorf("the bucket has no sound object under %s, without which no passphrase opens it; if its first upload is not still under way, "+
	"mount the last writer's DATA, or put those objects back", keysPrefix)

// foundKeys is what the bucket has under keysPrefix.
type foundKeys struct {
	listed []string
	// newest is nil if no ring is sound, and sound has the objects that hold it.
	newest *keyring.Ring
	sound  []string
	// unproven has the newest few, if there is no key to test them with.
	unproven []keyring.Ring
}

func (c *core) findKeys(ctx context.Context, b *bucket.Client) (found foundKeys, err error) {
	for object, err := range b.List(ctx, keysPrefix, "") {
		if err != nil {
			return found, err
		}
		if object.Size <= disk.BlockBytes && len(originalOf(object.Key)) == len(keysKey(0)) {
			found.listed = append(found.listed, object.Key)
		}
	}
	master := c.config.Keys().Key()
	for _, key := range slices.Backward(found.listed) {
		if len(found.unproven) == maxUnproven || found.newest != nil && !strings.HasPrefix(key, keysKey(found.newest.Revision)) {
			break
		}
		ring, err := getChecked(ctx, b, key, func(object []byte) (keyring.Ring, error) {
			ring, err := keyring.Decode(object)
			if err != nil || keysKey(ring.Revision) != originalOf(key) || master != nil && !ring.IsOf(master) {
				return ring, errBadObject
			}
			return ring, nil
		})
		switch {
		case isLoss(err):
		case err != nil:
			return found, err
		case master == nil:
			found.unproven = slices.CompactFunc(append(found.unproven, ring), keyring.Ring.Equal)
		case found.newest == nil || found.newest.Equal(ring):
			found.newest, found.sound = &ring, append(found.sound, key)
		}
	}
	return found, nil
}

// FetchKeys implements Replica.
func (c *core) FetchKeys(ctx context.Context, isBrief bool) ([]keyring.Ring, error) {
	if c.client == nil {
		return nil, c.noClient
	}
	b := c.client
	if isBrief {
		b = b.Within(min(briefPatience, c.config.Patience))
	}
	found, err := c.findKeys(ctx, b)
	if err == nil && len(found.unproven) == 0 {
		err = errNoKeys
	}
	return found.unproven, err
}

// followKeys gives DATA the bucket's keys, unless its own are newer. While the store is being opened, its passphrase must be among them.
func (c *core) followKeys(ctx context.Context, b *bucket.Client) (foundKeys, error) {
	keys := c.config.Keys()
	if keys == nil {
		return foundKeys{}, nil
	}
	found, err := c.findKeys(ctx, b)
	if err != nil || found.newest == nil || found.newest.Equal(keys.Newest()) {
		return found, err
	}
	err = keys.Save(*found.newest)
	return found, cmp.Or(keys.Confirm(), err)
}

// sendKeys goes before any state. It asks the bucket only if the keys have changed, or if it is told to make sure.
func (w *Writer) sendKeys(ctx context.Context, b *bucket.Client, makeSure bool) error {
	keys := w.config.Keys()
	if keys == nil || !makeSure && w.sentKeys != nil && w.sentKeys.Equal(keys.Newest()) {
		return nil
	}
	found, err := w.followKeys(ctx, b)
	ring := keys.Newest()
	wanted := withCopy(keysKey(ring.Revision))
	for _, key := range wanted {
		if err == nil && !slices.Contains(found.sound, key) {
			err = b.Put(ctx, key, ring.Encode())
		}
	}
	if old := slices.DeleteFunc(found.listed, func(key string) bool { return slices.Contains(wanted, key) }); err == nil && len(old) > 0 {
		err = b.Delete(ctx, old)
	}
	if err == nil {
		w.sentKeys = &ring
	}
	return err
}

// SyncKeys returns once the bucket has the same keys as DATA. It does not wait for other uploads.
func (w *Writer) SyncKeys(ctx context.Context) error {
	w.keysMu.Lock()
	defer w.keysMu.Unlock()
	if err := w.Lost(); err != nil {
		return err
	}
	// The turn's holder may publish meanwhile, but never under another claim.
	last := w.current().last
	head, err := w.readHeadOr(ctx, w.client, last)
	if err == nil {
		err = w.checkLineage(head, last)
	}
	if p := w.current(); err == nil && head.claim() != p.last.claim() && head.claim() != p.pending.claim() {
		err = fmt.Errorf("%w: its writer is %s; change the keys there", ErrOutOfDate, head.describeHolder())
	}
	if err != nil {
		return err
	}
	return w.sendKeys(ctx, w.client, true)
}

func (w *Writer) keepKeys(ctx context.Context, b *bucket.Client, makeSure bool) error {
	w.keysMu.Lock()
	defer w.keysMu.Unlock()
	return w.sendKeys(ctx, b, makeSure)
}

// verifyKeys returns what is wrong with the keys in a bucket that has a state.
func (c *core) verifyKeys(ctx context.Context) (fault, err error) {
	if c.config.Keys() == nil || c.current().last.state.seq == 0 {
		return nil, nil
	}
	found, err := c.findKeys(ctx, c.client)
	if err == nil && len(found.sound) < 2 {
		fault = errors.New("a copy of the keys in the bucket is missing or damaged")
	}
	return fault, err
}

// releasedName tells one who has no key that the last unmount has left the bucket with everything.
const releasedName = "remote.released"

// IsReleased is for an encrypted DATA that is not mounted.
func IsReleased(dir disk.Dir) bool {
	_, err := dir.Stat(releasedName)
	return err == nil || WouldFollow(dir, "", nil)
}

func (w *Writer) noteReleased(is bool) error {
	switch {
	case w.config.Keys() == nil:
		return nil
	case is:
		return disk.WriteFile(w.dir, releasedName, nil)
	}
	return remove(w.dir, releasedName)
}
