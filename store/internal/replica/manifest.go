package replica

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"bczfs/store/internal/seal"
	"bczfs/store/internal/wire"
)

const (
	headPrefix, partPrefix = "head/", "index/"
	manifestFamily         = "bczfs manifest "
	// The older is format 2's, which ends after the parts.
	manifestMagic, oldManifestMagic = manifestFamily + "2\n", manifestFamily + "1\n"
	// maxParts is far above what any index needs, and keeps a bad manifest from taking all memory.
	maxParts = 1 << 22
)

var errNewerManifest = errors.New("the store in the bucket has a newer format; upgrade bczfs")

func manifestKey(seq uint64) string { return fmt.Sprintf("%s%016d", headPrefix, seq) }

func parseManifestKey(key string) (seq uint64, ok bool) {
	seq, err := strconv.ParseUint(strings.TrimPrefix(key, headPrefix), 10, 64)
	return seq, err == nil && seq > 0 && key == manifestKey(seq)
}

// manifest makes a state current, and says who may write the next. The zero value stands before the first.
type manifest struct {
	store uint64
	seq   uint64
	// id tells it from any other attempt at the same number.
	id uint64
	// epoch is the number of its writer's claim.
	epoch uint64
	// claimID is that claim's id, and prior the claim before it. Claims stay, so they tell one history from another.
	claimID  uint64
	prior    claimRef
	writer   uint64
	holder   string
	time     time.Time
	released bool
	grace    time.Duration
	state    state
	// rescue is handed on from writer to writer.
	rescue rescue
	// No object whose number is up to keptUpTo is taken for a stray: it may be of a state that was lost.
	keptUpTo uint64
	// isOld is for format 2. isStandIn is only ever in DATA: the bucket's manifest of that number has a state that cannot be read.
	isOld, isStandIn bool
}

type claimRef struct{ epoch, id uint64 }

func (m manifest) claim() claimRef { return claimRef{m.epoch, m.claimID} }

func (m manifest) isClaim() bool { return m.seq == m.epoch }

// state is an index, and with it the segments that it names.
type state struct {
	// seq is the manifest that first had it, or 0 if there is no state yet.
	seq           uint64
	time          time.Time
	base, changes parts
	bytes         int64
}

func (s state) keys() []string { return slices.Concat(s.base.keys(), s.changes.keys()) }

// parts are objects that hold runs of records, in order.
type parts []partRange

// partRange is some that one writer has numbered in a row.
type partRange struct {
	epoch, first, count uint64
	// claimID is that writer's, in an encrypted store.
	claimID uint64
}

// claimOf returns the claimID of one of the state's parts.
func (s state) claimOf(key string) uint64 {
	epoch, number, _ := parsePartKey(key)
	for _, r := range slices.Concat(s.base, s.changes) {
		if r.epoch == epoch && r.first <= number && number-r.first < r.count {
			return r.claimID
		}
	}
	return 0
}

func partKey(epoch, number uint64) string { return fmt.Sprintf("%s%d-%d", partPrefix, epoch, number) }

func (p parts) keys() (keys []string) {
	for _, r := range p {
		for i := range r.count {
			keys = append(keys, partKey(r.epoch, r.first+i))
		}
	}
	return keys
}

func (p parts) count() (count uint64) {
	for _, r := range p {
		count += r.count
	}
	return count
}

// with leaves p as it is.
func (p parts) with(next partRange) parts {
	p = slices.Clone(p)
	if n := len(p) - 1; n >= 0 && p[n].epoch == next.epoch && p[n].claimID == next.claimID && p[n].first+p[n].count == next.first {
		p[n].count += next.count
		return p
	}
	return append(p, next)
}

// since returns the keys of the changes that lead from an older state to this one, if any do.
func (s state) since(older state) (keys []string, ok bool) {
	keys, had := s.changes.keys(), older.changes.keys()
	if older.seq == 0 || !slices.Equal(s.base, older.base) || len(had) > len(keys) || !slices.Equal(keys[:len(had)], had) {
		return nil, false
	}
	return keys[len(had):], true
}

func (m manifest) encode() []byte {
	w := wire.Writer(manifestMagic)
	if m.isOld {
		w = wire.Writer(oldManifestMagic)
	}
	w.Fixed64(m.store)
	w.Uint(m.seq)
	w.Fixed64(m.id)
	w.Uint(m.epoch)
	w.Fixed64(m.claimID)
	w.Uint(m.prior.epoch)
	w.Fixed64(m.prior.id)
	w.Fixed64(m.writer)
	w.Text(m.holder)
	appendTime(&w, m.time)
	appendFlag(&w, m.released)
	w.Size(int64(m.grace))
	w.Uint(m.state.seq)
	appendTime(&w, m.state.time)
	w.Size(m.state.bytes)
	for _, list := range [...]parts{m.state.base, m.state.changes} {
		w.Uint(uint64(len(list)))
		for _, r := range list {
			w.Uint(r.epoch)
			w.Uint(r.first)
			w.Uint(r.count)
		}
	}
	if !m.isOld {
		w.Uint(m.rescue.upTo)
		appendTime(&w, m.rescue.until)
		w.Uint(m.keptUpTo)
		appendFlag(&w, m.isStandIn)
		if all := slices.Concat(m.state.base, m.state.changes); slices.ContainsFunc(all, func(r partRange) bool { return r.claimID != 0 }) {
			for _, r := range all {
				w.Fixed64(r.claimID)
			}
		}
	}
	return seal.Object(w, 0)
}

func appendFlag(w *wire.Writer, flag bool) {
	if flag {
		w.Uint(1)
	} else {
		w.Uint(0)
	}
}

func decodeManifest(object []byte) (manifest, error) {
	body, sealed := seal.OpenObject(object, 0)
	body, known := bytes.CutPrefix(body, []byte(manifestMagic))
	isOld := !known
	if isOld {
		body, known = bytes.CutPrefix(body, []byte(oldManifestMagic))
	}
	switch {
	case sealed && !known && bytes.HasPrefix(body, []byte(manifestFamily)):
		return manifest{}, errNewerManifest
	case !sealed || !known:
		return manifest{}, errBadObject
	}
	r := wire.NewReader(body)
	m := manifest{
		store: r.Fixed64(), seq: r.UpTo(1 << 62), id: r.Fixed64(), epoch: r.Uint(),
		claimID: r.Fixed64(), prior: claimRef{r.Uint(), r.Fixed64()}, writer: r.Fixed64(), holder: r.Text(),
		time: readTime(&r), released: r.UpTo(1) == 1, grace: time.Duration(r.Size()),
		state: state{seq: r.Uint(), time: readTime(&r), bytes: r.Size(), base: readParts(&r), changes: readParts(&r)},
	}
	if m.isOld = isOld; !isOld {
		m.rescue, m.keptUpTo, m.isStandIn = rescue{r.Uint(), readTime(&r)}, r.Uint(), r.UpTo(1) == 1
	}
	if !isOld && r.More() {
		for _, list := range [...]parts{m.state.base, m.state.changes} {
			for i := range list {
				list[i].claimID = r.Fixed64()
			}
		}
	}
	if r.Finish() != nil || m.prior.epoch >= m.epoch || m.epoch > m.seq || m.state.seq > m.seq || m.holder != printable(m.holder) {
		return manifest{}, errBadObject
	}
	return m, nil
}

func readParts(r *wire.Reader) (list parts) {
	left := uint64(maxParts)
	for range r.Count() {
		next := partRange{epoch: r.Uint(), first: r.Uint(), count: r.UpTo(left)}
		list, left = append(list, next), left-next.count
	}
	return list
}

func appendTime(w *wire.Writer, t time.Time) {
	if t.IsZero() {
		w.Int(0)
	} else {
		w.Int(t.UnixMilli())
	}
}

func readTime(r *wire.Reader) time.Time {
	if ms := r.Int(); ms != 0 {
		return time.UnixMilli(ms)
	}
	return time.Time{}
}

// printable makes a text safe to show on another machine's terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return '?'
	}, text)
}

var errBadObject = errors.New("it is damaged, or not of a bczfs store")

func newID() uint64 { return rand.Uint64() | 1 }
