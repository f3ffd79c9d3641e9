package replica

import (
	"bytes"
	"encoding/json"
	"errors"
	"reflect"
	"slices"
	"testing"
	"time"

	"bczfs/store/internal/keyring"
	"bczfs/store/internal/seal"
	"bczfs/store/internal/wire"
)

var example = manifest{
	store: 1 << 60, seq: 300, id: 77, epoch: 290, claimID: 9, prior: claimRef{1, 8}, writer: 5, holder: "host:/data", time: time.UnixMilli(1_700_000_000_123), released: true, grace: time.Hour,
	state:  state{seq: 299, time: time.UnixMilli(1_700_000_000_000), bytes: 1000, base: parts{{1, 0, 3, 8}}, changes: parts{{1, 3, 2, 8}, {290, 0, 1, 9}}},
	rescue: rescue{280, time.UnixMilli(1_700_000_000_456)}, keptUpTo: 17,
}

func TestAnyFlippedBitSpoilsAManifest(t *testing.T) {
	object := example.encode()
	if got, err := decodeManifest(object); err != nil || !reflect.DeepEqual(got, example) {
		t.Fatalf("got %+v and %v", got, err)
	}
	for bit := range 8 * len(object) {
		flipped := slices.Clone(object)
		flipped[bit/8] ^= 1 << (bit % 8)
		if _, err := decodeManifest(flipped); !errors.Is(err, errBadObject) {
			t.Fatalf("bit %d gives %v", bit, err)
		}
	}
	if _, err := decodeManifest(seal.Object([]byte(manifestFamily+"3\n"), 0)); !errors.Is(err, errNewerManifest) {
		t.Errorf("a newer manifest gives %v", err)
	}
}

func coreOf(store uint64, key *seal.Key) *core {
	var keys *keyring.Keeper
	if key != nil {
		keys = keyring.NewKeeper(nil, key, keyring.Ring{})
	}
	return &core{link: link{Store: store}, config: Config{Keys: func() *keyring.Keeper { return keys }}}
}

func TestPartIsValidUnderOneKeyOfOneStore(t *testing.T) {
	for _, pair := range [][2]*core{{coreOf(1, nil), coreOf(2, nil)}, {coreOf(1, seal.RandomKey()), coreOf(1, seal.RandomKey())}} {
		own, other := pair[0], pair[1]
		object := own.sealPart([]byte("\x03run"), "index/1-0", 8)
		if runs, err := own.openPart(example.state, "index/1-0", object); err != nil || len(runs) != 1 || string(runs[0]) != "run" {
			t.Errorf("got %q and %v", runs, err)
		}
		if _, err := own.openPart(example.state, "index/1-1", object); err == nil {
			t.Error("a part is valid under another key")
		}
		if _, err := other.openPart(example.state, "index/1-0", object); err == nil {
			t.Error("a part is valid in another store")
		}
	}
}

func TestSealedPartOfAnotherHistoryIsRefused(t *testing.T) {
	c := coreOf(1, seal.RandomKey())
	if _, err := c.openPart(example.state, "index/1-0", c.sealPart([]byte("\x03run"), "index/1-0", 7)); !errors.Is(err, errBadObject) {
		t.Errorf("got %v", err)
	}
}

func TestManifestOpensOnlyUnderItsNumberAndKey(t *testing.T) {
	own, other, plain := coreOf(1, seal.RandomKey()), coreOf(1, seal.RandomKey()), coreOf(1, nil)
	object := own.sealManifest(example)
	forged, _ := seal.OpenObject(slices.Clone(object), 0)
	forged[len(forged)-20]++
	for name, c := range map[string]struct {
		reader *core
		seq    uint64
		object []byte
		want   error
	}{
		"as written":        {own, example.seq, object, nil},
		"another number":    {own, example.seq + 1, object, errBadObject},
		"changed":           {own, example.seq, seal.Object(forged, 0), errBadObject},
		"another key":       {other, example.seq, object, errOtherKey},
		"no key":            {plain, example.seq, object, ErrEncrypted},
		"one without a key": {own, example.seq, plain.sealManifest(example), errNotEncrypted},
	} {
		if got, err := c.reader.manifestOpener(c.seq)(slices.Clone(c.object)); !errors.Is(err, c.want) || err == nil && !reflect.DeepEqual(got, example) {
			t.Errorf("%s: got %+v and %v", name, got, err)
		}
	}
}

// The targets seal their input, or the checksum would turn nearly all of it away.

func FuzzManifest(f *testing.F) {
	body, _ := seal.OpenObject(example.encode(), 0)
	f.Add(body)
	f.Fuzz(func(t *testing.T, body []byte) {
		m, err := decodeManifest(seal.Object(slices.Clone(body), 0))
		if err != nil {
			return
		}
		if again, err := decodeManifest(m.encode()); err != nil || !reflect.DeepEqual(again, m) || m.state.base.count() > maxParts {
			t.Errorf("%+v comes back as %+v: %v", m, again, err)
		}
	})
}

func FuzzProgress(f *testing.F) {
	f.Add(progress{last: example, auditAt: example.time, auditFrom: "data/1"}.encode())
	f.Add(progress{pending: example, failure: "why", failedAt: example.time}.encode())
	f.Fuzz(func(t *testing.T, value []byte) {
		p, err := decodeProgress(value)
		if err != nil {
			return
		}
		if again, err := decodeProgress(p.encode()); err != nil || !reflect.DeepEqual(again, p) {
			t.Errorf("%+v comes back as %+v: %v", p, again, err)
		}
	})
}

func FuzzPart(f *testing.F) {
	f.Add([]byte("\x03run\x00\x01x"))
	f.Fuzz(func(t *testing.T, body []byte) {
		runs, err := decodeRuns(body)
		var w wire.Writer
		for _, run := range runs {
			w.Text(string(run))
		}
		if again, _ := decodeRuns(w); err == nil && !slices.EqualFunc(again, runs, bytes.Equal) {
			t.Errorf("%q comes back as %q", runs, again)
		}
	})
}

func FuzzLink(f *testing.F) {
	f.Add([]byte(`{"url": "s3://bucket/a", "endpoint": "https://host", "lag_ns": 60000000000, "store": "5", "follower": true}`))
	f.Fuzz(func(t *testing.T, text []byte) {
		l, err := parseLink(text)
		if err != nil {
			return
		}
		text, _ = json.Marshal(l)
		if again, err := parseLink(text); err != nil || again != l {
			t.Errorf("%+v comes back as %+v: %v", l, again, err)
		}
	})
}

func FuzzKeys(f *testing.F) {
	f.Add(manifestKey(7))
	f.Add(partKey(3, 4))
	f.Fuzz(func(t *testing.T, key string) {
		if seq, ok := parseManifestKey(key); ok && key != manifestKey(seq) {
			t.Errorf("%q is taken for manifest %d", key, seq)
		}
		if object, ok := parseSegmentKey(key); ok && key != object.Name() || !slices.Contains(withCopy(originalOf(key)), key) {
			t.Errorf("%q is taken for %q", key, object.Name())
		}
		if epoch, number, ok := parsePair(key, partPrefix); ok {
			if e, n, ok := parsePair(partKey(epoch, number), partPrefix); !ok || e != epoch || n != number {
				t.Errorf("%q does not come back", key)
			}
		}
	})
}
