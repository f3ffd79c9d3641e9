package replica

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"

	"github.com/zeebo/xxh3"

	"bczfs/store/internal/seal"
)

// sealedMagic starts the manifest of an encrypted store. The name of its key follows, and then the manifest as a piece.
const sealedMagic = manifestFamily + "2, encrypted\n"

// ErrEncrypted says that the bucket's store needs a key, and none is at hand.
var ErrEncrypted = errors.New("the store in the bucket is encrypted")

var (
	errNeedsKey     = fmt.Errorf("%w: %w, and DATA's is not; name the right prefix, or mount that one with an empty DATA", ErrOutOfDate, ErrEncrypted)
	errOtherKey     = fmt.Errorf("%w: the bucket holds another encrypted store; name the right prefix, or mount that one with an empty DATA", ErrOutOfDate)
	errNotEncrypted = fmt.Errorf("%w: the store in the bucket is not encrypted, so this is the wrong place or it has been replaced; name the right place, or put back its objects", ErrOutOfDate)
)

// sealManifest returns a manifest as the bucket has it.
func (c *core) sealManifest(m manifest) []byte {
	key := c.config.Keys().Key()
	if key == nil {
		return m.encode()
	}
	name := key.Name()
	object, _ := key.Seal(append([]byte(sealedMagic), name[:]...), m.encode(), []byte(manifestKey(m.seq)))
	return seal.Object(object, 0)
}

// manifestOpener takes only the manifest that has a number.
func (c *core) manifestOpener(seq uint64) func([]byte) (manifest, error) {
	return func(object []byte) (manifest, error) {
		key := c.config.Keys().Key()
		body, isSound := seal.OpenObject(object, 0)
		body, isSealed := bytes.CutPrefix(body, []byte(sealedMagic))
		switch {
		case !isSound || isSealed && len(body) < seal.NameBytes:
			return manifest{}, errBadObject
		case isSealed && key == nil:
			return manifest{}, errNeedsKey
		case isSealed && key.Name() != [seal.NameBytes]byte(body):
			return manifest{}, errOtherKey
		case isSealed:
			if object, _, isSound = key.Open(body[seal.NameBytes:], []byte(manifestKey(seq))); !isSound {
				return manifest{}, errBadObject
			}
		}
		m, err := decodeManifest(object)
		switch {
		case err == nil && !isSealed && (key != nil || c.config.MustBeEncrypted):
			return manifest{}, errNotEncrypted
		case err == nil && m.seq != seq:
			return manifest{}, errBadObject
		}
		return m, err
	}
}

// partSeed makes a part valid under one key of one store only.
func partSeed(store uint64, key string) uint64 { return xxh3.HashStringSeed(key, store) }

// partRole has the claim too, since a bucket that was set back gives the same keys other contents.
func partRole(key string, claimID uint64) []byte {
	return binary.LittleEndian.AppendUint64([]byte(key), claimID)
}

func (c *core) sealPart(runs []byte, key string, claimID uint64) []byte {
	if master := c.config.Keys().Key(); master != nil {
		object, _ := master.Seal(nil, runs, partRole(key, claimID))
		return object
	}
	return seal.Object(runs, partSeed(c.link.Store, key))
}

// openPart returns the runs of one of a state's parts, and leaves the object as it is.
func (c *core) openPart(s state, key string, object []byte) ([][]byte, error) {
	var body []byte
	var ok bool
	if master := c.config.Keys().Key(); master != nil {
		body, _, ok = master.Open(slices.Clone(object), partRole(key, s.claimOf(key)))
	} else {
		body, ok = seal.OpenObject(object, partSeed(c.link.Store, key))
	}
	if !ok {
		return nil, errBadObject
	}
	return decodeRuns(body)
}

// signatureBy is empty for a nil key.
func (l link) signatureBy(key *seal.Key) string {
	if key == nil {
		return ""
	}
	l.Signature = ""
	text, _ := l.encode() // Saving it reports that.
	return hex.EncodeToString(key.Sign(text))
}

var errForeignLink = fmt.Errorf("its file %q, which says where its bucket is, has been changed or is from another time; put back the right one, as from %q. "+
	"With both deleted, DATA can be read with -o ro, and the bucket can be mounted with an empty DATA", linkName, linkCopyName)

// noteWriting goes before a writer takes changes. An older link that calls its DATA a follower's is then refused, since those changes would pass for sent.
func (w *Writer) noteWriting(is bool) error {
	p := w.current()
	if w.config.Keys() == nil || p.isWriter && is {
		return nil
	}
	p.isWriter = is
	return w.save(p)
}
