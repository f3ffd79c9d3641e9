package store

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"go.etcd.io/bbolt"

	"bczfs/internal/s3test"
	"bczfs/store/internal/bucket"
	"bczfs/store/internal/collector"
	"bczfs/store/internal/index"
	"bczfs/store/internal/record"
	"bczfs/store/internal/seal"
	"bczfs/store/internal/segments"
)

// sealing is one use of a nonce, or of the ID that an extent's key comes from.
type sealing struct {
	kind, side string
	// tag ends the sealed bytes, and so tells a copy of them from another use.
	tag [seal.TagBytes]byte
}

var sealedKinds = []string{"an extent", "a commit", "a frame of the copy", "a block", "the index's state", "a part", "a manifest"}

// ledger has all sealings under one master key. Of a nonce it keeps only the ID, which must not repeat either.
type ledger struct {
	t        *testing.T
	sealings map[seal.ID]sealing
	// side is whose writes are being entered.
	side string
}

const commonPast = "their common past"

func (l *ledger) enter(kind string, id seal.ID, sealed []byte) {
	next := sealing{kind, l.side, [seal.TagBytes]byte(sealed[len(sealed)-seal.TagBytes:])}
	switch first, isKnown := l.sealings[id]; {
	case !isKnown:
		l.sealings[id] = next
	case first.tag != next.tag || first.side != commonPast && first.side != l.side:
		l.t.Fatalf("%x seals %s of %s, and %s of %s", id, first.kind, first.side, kind, l.side)
	}
}

// enterPiece takes only what opens, so nothing else is mistaken for a nonce.
func (l *ledger) enterPiece(kind string, piece []byte, role string) bool {
	_, id, ok := testUnlocker.master.Load().Open(slices.Clone(piece), []byte(role))
	if ok {
		l.enter(kind, id, piece)
	}
	return ok
}

func (l *ledger) enterFrames(kind, role string, data []byte) {
	for at := range len(data) - seal.FrameHeaderBytes {
		length, ok := seal.FrameLength(data[at:])
		if ok && length >= int64(seal.FrameHeaderBytes+len(seal.ID{})) && length <= int64(len(data)-at) {
			payload := data[at:][seal.FrameHeaderBytes:length]
			l.enterPiece(kind, payload[len(seal.ID{}):], role+string(payload[:len(seal.ID{})]))
		}
	}
}

func (l *ledger) enterTree(contents []byte) error {
	path := filepath.Join(l.t.TempDir(), "tree")
	if err := os.WriteFile(path, contents, 0o600); err != nil {
		return err
	}
	db, err := bbolt.Open(path, 0, &bbolt.Options{ReadOnly: true})
	if err != nil {
		return err
	}
	defer db.Close()
	return db.View(func(tx *bbolt.Tx) error {
		return tx.Bucket([]byte("blocks")).ForEach(func(key, value []byte) error {
			if !l.enterPiece("a block", value, "index") && !l.enterPiece("the index's state", value, "state") {
				return fmt.Errorf("the value of %q is not sealed", key)
			}
			return nil
		})
	})
}

func (l *ledger) enterWrites(r *recorder) (err error) {
	for _, w := range r.writes {
		switch name := strings.TrimSuffix(w.name, ".copy"); {
		case len(w.data) == 0:
		case strings.HasPrefix(w.name, "journal"):
			l.enterFrames("a commit", "journal", w.data)
		case strings.HasPrefix(w.name, "index.copy"):
			l.enterFrames("a frame of the copy", "copy", w.data)
		case strings.HasPrefix(w.name, "index.db"):
			err = cmp.Or(err, l.enterTree(w.data))
		case strings.HasPrefix(name, "index/"):
			l.enter("a part", seal.ID(w.data), w.data)
		case strings.HasPrefix(name, "head/"):
			if body, _ := seal.OpenObject(w.data, 0); !l.enterPiece("a manifest", body[sealedManifestHead:], name) {
				return fmt.Errorf("%s is not sealed", w.name)
			}
		}
	}
	return err
}

// enterExtents takes those that DATA has. Units with the same contents must differ too.
func (l *ledger) enterExtents(m *machine) {
	m.must(m.SyncAll())
	for id, extent := range m.extents(func(e *record.Extent) bool { return !m.segments.IsAway(e.Segment) }) {
		segment, err := os.ReadFile(filepath.Join(m.data, segments.Name(extent.Segment)))
		m.must(err)
		l.enter("an extent", extent.Seal, segment[:extent.Offset+extent.Stored])
		starts := map[[seal.TagBytes]byte]bool{}
		for unit := range extent.Units(0, extent.Length) {
			start := [seal.TagBytes]byte(segment[unit.Offset:])
			if starts[start] {
				l.t.Fatalf("two units of extent %d of %s start alike", id, l.side)
			}
			starts[start] = true
		}
	}
}

// work mounts a machine, makes writes that depend on nothing but a name, and leaves it as if killed.
func (l *ledger) work(side string, m *machine, name string) {
	r := &recorder{t: l.t}
	l.side, m.wrap = side, r.wrap
	r.listen(m)
	m.mount().mkdir(name, "extent=256KiB,effort=quick")
	m.put(name+"/text", prose(uint64(len(name)), 200<<10))
	m.put(name+"/alike", nil)
	m.setPolicy(name+"/alike", "none")
	m.must(m.Write(m.ino(name+"/alike"), 0, bytes.Repeat(noise(uint64(len(name)), 64<<10), 4)))
	m.putSmallFiles(name, 50)
	for _, step := range []func(){m.publish, m.optimize, func() { m.remove(name + "/0001") }, m.optimize} {
		l.enterExtents(m)
		step()
	}
	m.must(m.collect(l.t.Context(), collector.Thorough, index.Thorough))
	m.publish()
	l.enterExtents(m)
	m.abandon()
	m.must(l.enterWrites(r))
	made := map[string]bool{}
	for _, s := range l.sealings {
		made[s.kind] = made[s.kind] || s.side == side
	}
	if missing := slices.DeleteFunc(slices.Clone(sealedKinds), func(kind string) bool { return made[kind] }); len(missing) > 0 {
		l.t.Fatalf("%s has not sealed %q", side, missing)
	}
}

// keepObjects returns a function that gives another server the objects that the site has now.
func (s *site) keepObjects() (restore func() *site) {
	objects := map[string][]byte{}
	for _, key := range s.keys("") {
		objects[key] = s.object(key)
	}
	return func() *site {
		to := newSite(s.t)
		client, err := bucket.Open(bucket.Config{URL: "s3://" + s3test.Bucket + "/" + to.prefix, Endpoint: to.server.Endpoint})
		for key, object := range objects {
			if err == nil {
				err = client.Put(s.t.Context(), key, object)
			}
		}
		to.must(err)
		return to
	}
}

// Each side goes on from the same state with the same writes, so a nonce that came from a position or a counter would repeat.
func TestNoKeyAndNonceRepeatAcrossHistories(t *testing.T) {
	t.Parallel()
	chooseEncryption(t, true)
	l, original := &ledger{t: t, sealings: map[seal.ID]sealing{}}, newSite(t).newMachine()
	l.work(commonPast, original, "before")
	oldData, oldBucket := os.DirFS(original.clone().data), original.site.keepObjects()
	l.work("the original", original, "afterwards")

	for _, side := range []string{"a restored DATA", "a copy", "a take-over", "another take-over"} {
		m := oldBucket().newMachine()
		m.options.Remote.TakeOver = true
		switch side {
		case "a restored DATA":
			m.data = original.data
			m.must(errors.Join(os.RemoveAll(m.data), os.CopyFS(m.data, oldData)))
		case "a copy":
			m.must(os.CopyFS(m.data, oldData))
		}
		l.work(side, m, "afterwards")
	}
	t.Logf("%d sealings", len(l.sealings))
}
