package optimiser

import (
	"cmp"
	"math"
	"slices"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/pool"
	"bczfs/store/internal/record"
)

// The last pass holds jobs back until it has enough of them to train a dictionary on, which they then share.

const (
	// A dictionary is trained on, and serves, dataPerDictionary times its size.
	dataPerDictionary = 32
	// A smaller one is not worth its trials.
	minDictionaryBytes = 2 << 10
	maxBatchJobs       = 1024
	// One job in studiedShare is tried both whole and in blocks, up to about maxStudied.
	studiedShare, maxStudied = 10, 8
)

// batch is jobs with the same terms and layout.
type batch struct {
	jobs  []*job
	bytes int64
	spans int
}

// resembles reports whether one of some others has over one in share of a job's anchors.
func (j *job) resembles(others []*job, share int) bool {
	return slices.ContainsFunc(others, func(other *job) bool {
		shared := 0
		for fingerprint := range j.asked {
			if other.asked[fingerprint] {
				shared++
			}
		}
		return shared*share > len(j.asked)
	})
}

// mayWait reports whether a job that is no patch goes into a batch.
func (j *job) mayWait() bool { return j.blockBytes > 0 && !j.quick && (!j.isRaw() || !isNoise(j.data)) }

func (j *job) blocks() [][]byte { return slices.Collect(slices.Chunk(j.data, j.blockBytes)) }

// enqueue gives a job to the workers, at once or with its batch.
func (p *pass) enqueue(j *job) (err error) {
	rules := p.Catalog.Policy(j.policy)
	size := p.budget.dictionaryBytes(rules)
	switch {
	case j.patching != nil || size == 0:
	case j.quick && j.blockBytes == 0 && j.capacity == 0:
		// Most of a window is as small alone, and the quick pass must keep up with a writer.
	case j.quick || j.replaces != nil && j.near != 0:
		// There is no time to train one, or no need.
		if j.dictionary, err = p.storedDictionary(j, j.near); err != nil {
			return err
		} else if j.dictionary != nil && j.blockBytes == 0 {
			j.blockBytes, j.worthOfTime = layoutOf(rules).blockBytes, math.Inf(1)
		} else if j.dictionary != nil && j.replaces != nil {
			j.borrowed = borrowedBy(&j.replaces.In)
		}
	case j.mayWait():
		b := &p.batch
		if len(b.jobs) > 0 && (b.jobs[0].terms != j.terms || b.jobs[0].layout != j.layout) {
			err = p.release()
		}
		j.isVersion = j.resembles(b.jobs, 2)
		b.jobs, b.bytes, b.spans = append(b.jobs, j), b.bytes+int64(len(j.data)), b.spans+j.spans
		if err != nil || b.bytes < dataPerDictionary*size && len(b.jobs) < maxBatchJobs && b.spans < p.budget.maxSpans() {
			return err
		}
		return p.release()
	}
	return p.dispatch(j)
}

// release finds a dictionary for the batch, and hands its jobs to the workers.
func (p *pass) release() error {
	jobs := p.batch.jobs
	if p.batch = (batch{}); len(jobs) == 0 {
		return nil
	}
	t, err := p.study(jobs)
	for i := 0; i < len(jobs) && err == nil; i++ {
		j := jobs[i]
		// It resembles one before it, which is there to be found by now.
		if err = p.findPatch(j); err != nil {
			break
		}
		if j.growthOverGreedy = t.growthOverGreedy; t.best != nil && j.patching == nil {
			j.dictionary, j.borrowed = t.best, t.best.lend(int64(len(j.data)))
		}
		err = p.dispatch(j)
	}
	return err
}

// study has a worker find the dictionary for some jobs, if one pays.
func (p *pass) study(jobs []*job) (t *training, err error) {
	first, t := jobs[0], &training{rules: p.Catalog.Policy(jobs[0].policy)}
	for i := studiedShare / 2; i+studiedShare/2 <= len(jobs) && !math.IsInf(first.worthOfTime, 1); i += max(studiedShare, len(jobs)/maxStudied) {
		t.jobs = append(t.jobs, jobs[i])
	}
	var near record.ExtentID
	for _, j := range jobs {
		if near = cmp.Or(near, j.near); !j.isVersion {
			t.samples, t.planned = append(t.samples, j.blocks()...), t.planned+int64(len(j.data))
		}
	}
	kind, most := packKind{first.policy, first.owner}, p.budget.dictionaryBytes(t.rules)
	if last := p.lastDictionary; last != nil && p.lastKind == kind && last.encoded != nil && (near == 0 || t.planned >= most) {
		t.best = last
	} else if t.best, err = p.storedDictionary(first, cmp.Or(near, p.lane.dictionaries[kind])); err != nil {
		return nil, err
	}
	if last := jobs[len(jobs)-1]; last.growing {
		past, err := p.readPast(last, dataPerDictionary*most-t.planned)
		if err != nil {
			return nil, err
		}
		defer pool.Put(past)
		// A file that grows is taken to go on for half as long again.
		t.samples, t.planned = append(t.samples, slices.Collect(slices.Chunk(past, first.blockBytes))...), t.planned+int64(len(past)/2)
	}
	if t.size = min(t.planned/dataPerDictionary, most); t.size < minDictionaryBytes || len(t.samples) < minProbes {
		t.size = 0
	}
	if t.best == nil && t.size == 0 {
		return t, nil
	}
	work := &job{terms: first.terms, bound: first.bound, training: t, data: first.data}
	if err := p.dispatch(work); err != nil {
		return nil, err
	}
	for len(p.workers.given) > 1 {
		if err := p.storeOne(); err != nil {
			return nil, err
		}
	}
	if p.workers.take(); work.err != nil || work.fault != nil {
		return new(training), work.err
	}
	if t.best != nil {
		p.lastDictionary, p.lastKind = t.best, kind
	}
	return t, nil
}

// readPast returns up to so many of the bytes that a growing file has before a job's. It does so each time that the file has doubled.
func (p *pass) readPast(j *job, bytes int64) (past []byte, err error) {
	pc := j.contents[0].pieces[0]
	end, window := pc.spans[0].Start, int64(p.Catalog.Policy(j.policy).ExtentSize())
	if windows := end / window; bytes <= 0 || windows&(windows-1) != 0 || end < minProbes*int64(j.blockBytes) {
		return nil, nil
	}
	before := piece{ino: pc.ino}
	err = p.Catalog.EachSlice(p.ctx, pc.ino, max(end-bytes, 0), func(tx *catalog.Tx, slice record.Slice) bool {
		if slice = slice.Clip(end-bytes, end); slice.Length <= 0 {
			return false
		}
		span, ok := tx.SpanOf(slice)
		if ok && !p.avoids(&span.In) && span.In.Owner == j.owner && span.Tag == j.tag {
			before.spans = append(before.spans, span)
		}
		return ok && len(before.spans) < p.budget.maxSpans()
	})
	if err != nil || len(before.spans) == 0 {
		return nil, err
	}
	past, err = p.read(before)
	return past, ignoreUnreadable(err)
}

// noteDictionary lets later passes find one that has just got a user.
func (p *pass) noteDictionary(j *job) {
	if j.dictionary == nil || j.dictionary.id == 0 {
		return
	}
	if p.lane.dictionaries == nil || len(p.lane.dictionaries) == idsPerBatch {
		p.lane.dictionaries = map[packKind]record.ExtentID{}
	}
	p.lane.dictionaries[packKind{j.policy, j.owner}] = j.dictionary.id
}
