package optimiser

import (
	"bytes"

	"bczfs/bicrit"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/extents"
	"bczfs/store/internal/pool"
	"bczfs/store/internal/record"
)

const (
	// Smaller pieces than this say too little about whether they compress.
	minProbeBytes = 16 << 10
	// A pack's fingerprints come and go in one transaction.
	maxPackContents = 4096
)

// terms are what an extent is encoded under. Only pieces with equal terms are packed or shared.
type terms struct {
	policy record.PolicyID
	// budgetNs is the extent's decode time under time=, else 0.
	budgetNs int64
}

// job is the contents of one new extent.
type job struct {
	terms
	bound    bicrit.Bound
	data     []byte
	contents []*content
	// capacity is 0 unless the job is a pack.
	capacity int
	// spans counts the slices of all its pieces.
	spans int

	encoded extents.Encoded
	err     error
}

func (j *job) isUnderfull() bool {
	return j.budgetNs == 0 && len(j.data) < j.capacity/2 && len(j.contents) < maxPackContents/2
}

// content is a run of a job's data, and the pieces that have those bytes.
type content struct {
	job *job
	catalog.Piece
	length int64
	pieces []piece
}

func (c *content) data() []byte { return c.job.data[c.Offset : c.Offset+c.length] }

// place decides where a piece goes. It does not keep data.
func (p *pass) place(plan *filePlan, pc piece, data []byte) error {
	rules := plan.rules
	if !rules.Compresses() {
		return p.storeRaw(pc, data, plan.policy, plan.policy)
	}
	length := int64(len(data))
	next := &job{terms: terms{policy: plan.policy}, capacity: min(rules.PackSize(), int(plan.window))}
	if rules.FileTime() > 0 {
		// Reading a packed file decodes the whole pack, so the pack gets one file's time and holds no tails.
		if !plan.onePiece {
			next.capacity = 0
		}
		next.budgetNs = plan.timeShare(length)
	}
	if len(data) >= next.capacity/2 {
		next.capacity = 0
	}
	next.bound = rules.Bound(length, plan.dataBytes)

	fingerprint := p.Catalog.Fingerprint(data, next.policy, next.budgetNs)
	if twin := p.unstored[fingerprint]; twin != nil && twin.job.terms == next.terms && bytes.Equal(twin.data(), data) {
		if twin.job.spans < p.Budget.maxSpans() {
			twin.pieces, twin.job.spans = append(twin.pieces, pc), twin.job.spans+len(pc.spans)
			return nil
		}
		// Once it is stored, further copies share it without waiting in memory.
		if err := p.drain(); err != nil {
			return err
		}
	}
	if shared, err := p.share(pc, data, fingerprint, plan.policy); shared || err != nil {
		return err
	}
	if next.capacity == 0 {
		p.add(next, pc, data, fingerprint)
		return p.submit(next)
	}
	if isIncompressible(data) {
		return p.storeRaw(pc, data, plan.policy, record.Incompressible)
	}
	if pack := p.pack; pack != nil && (pack.terms != next.terms || len(pack.data)+len(data) > pack.capacity || len(pack.contents) == maxPackContents || pack.spans >= p.Budget.maxSpans()) {
		if err := p.closePack(); err != nil {
			return err
		}
	}
	if p.pack == nil {
		p.pack = next
	}
	p.add(p.pack, pc, data, fingerprint)
	return nil
}

func isIncompressible(data []byte) bool {
	if len(data) < minProbeBytes {
		return false
	}
	probe, err := extents.Quick(data, 0)
	defer probe.Release()
	return err == nil && probe.Incompressible
}

func (p *pass) add(to *job, pc piece, data []byte, fingerprint record.Fingerprint) {
	if to.data == nil {
		to.data = pool.Get(max(to.capacity, len(data)))[:0]
	}
	added := &content{job: to, Piece: catalog.Piece{Fingerprint: fingerprint, Offset: int64(len(to.data))}, length: int64(len(data)), pieces: []piece{pc}}
	to.data, to.contents = append(to.data, data...), append(to.contents, added)
	to.spans += len(pc.spans)
	p.unstored[fingerprint] = added
}

func (p *pass) closePack() error {
	pack := p.pack
	if pack == nil {
		return nil
	}
	p.pack = nil
	return p.submit(pack)
}

func (p *pass) submit(j *job) error {
	for p.workers.mustWait(j) {
		if err := p.store(p.workers.take()); err != nil {
			return err
		}
	}
	p.workers.give(p.ctx, j)
	return nil
}

// share points a piece at stored bytes that are the same, if there are any.
func (p *pass) share(pc piece, data []byte, fingerprint record.Fingerprint, tag record.PolicyID) (shared bool, err error) {
	twin := catalog.Span{Slice: record.Slice{Length: int64(len(data))}}
	stored := pool.Get(len(data))
	defer pool.Put(stored)
	err = p.Collector.Retry(func() error {
		err := p.Catalog.View(func(tx *catalog.Tx) error {
			if twin.Extent, twin.Offset = tx.Recall(fingerprint); twin.Extent != 0 {
				if extent := tx.Extent(twin.Extent); extent != nil {
					twin.In = *extent
				}
			}
			return nil
		})
		if shared = err == nil && twin.Extent != 0 && twin.Offset+twin.Length <= twin.In.Length; !shared {
			return err
		}
		return p.reader.readSpan(&twin, stored, false)
	})
	if !shared || err != nil || !bytes.Equal(stored, data) {
		// A damaged twin is no reason to stop: this piece gets an extent of its own.
		return false, ignoreUnreadable(err)
	}
	err = p.swap(pc.movesTo(nil, twin.Offset), tag, func(tx *catalog.Tx, moveSome func(record.ExtentID)) {
		// The extent may have died or been retired meanwhile.
		if extent, offset := tx.Recall(fingerprint); extent != twin.Extent || offset != twin.Offset {
			shared = false
			return
		}
		moveSome(twin.Extent)
		if _, thinned := tx.Listing(record.ThinnedTable, uint64(twin.Extent)); thinned {
			tx.MarkThinned(twin.Extent)
		}
	})
	return shared, err
}
