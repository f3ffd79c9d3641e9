package optimiser

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"bczfs/store/internal/blobs"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/patch"
	"bczfs/store/internal/record"
)

const (
	// idsPerBatch is how many ids of a table are held in memory at once.
	idsPerBatch = 1024
	// Finding a file's path reads its directory, so a pass names only this many damaged ones.
	maxLoggedFiles = 32
)

// pass is one walk through the queue. One goroutine plans and applies; workers only encode.
type pass struct {
	*Optimiser
	ctx   context.Context
	stage catalog.Stage
	lane  *lane
	top   uint64
	// urgent takes all pending data straight to its last pass, due or not.
	urgent bool
	// hurried takes its own stage's work, due or not. Under any effort it leaves a last pass
	// to come, since that one's search for patches would more than double the wait.
	hurried bool
	// chasing says that it has met windows that wear out as fast as they are written.
	chasing bool
	// mustRevisit says that a job was in vain, since a base or its dictionary has died.
	mustRevisit bool
	budget      share
	// covered says of directories whether they are at or under top.
	covered map[uint64]bool
	reader  reader
	workers *workers

	// pack is being filled.
	pack  *job
	batch batch
	// lastDictionary is the one that was trained or read last. If trained, it is for lastKind.
	lastDictionary *dictionary
	lastKind       packKind
	// sharedOut is the trained one that has had a user last.
	sharedOut *dictionary
	// unstored holds the contents of the pack and of the jobs with the workers.
	unstored map[record.Fingerprint]*content

	// owner is whose files the pass has come to, and holdings what it has found out about extents that name none.
	owner    record.Owner
	holdings map[claim]holding
	// unvetted are the files that wait for their foreign slices to be moved.
	unvetted []uint64

	matcher patch.Matcher
	// firstBase mostly has all that a patch copies, and spares following it down again to weigh and to check the patch.
	firstBase triedBase
	// lastBases are what the last patch copied from. neighbours counts the pieces found whole in each extent since the last search.
	lastBases  []record.ExtentID
	neighbours map[record.ExtentID]int64
	vouched    vouching
	healing

	unreadable   error
	damagedFiles int
}

func (o *Optimiser) newPass(ctx context.Context, stage catalog.Stage, top uint64, workerCount int, urgent bool) *pass {
	p := &pass{
		Optimiser: o, ctx: ctx, stage: stage, lane: &o.lanes[stage], top: top, urgent: urgent,
		budget:   o.Budget.shareOf(stage, urgent),
		covered:  map[uint64]bool{top: true},
		unstored: map[record.Fingerprint]*content{},
	}
	if p.lane.damaged == nil {
		p.lane.damaged, p.lane.settling = map[uint64]time.Time{}, map[catalog.Region]wait{}
	}
	if healings := o.healings.Load(); healings != p.lane.healings {
		for ino := range p.lane.damaged {
			o.Catalog.Work[stage].Add(catalog.WholeFile(ino))
		}
		clear(p.lane.damaged)
		p.lane.healings = healings
	}
	p.reader = newReader(o.Blobs, p.budget, o.Readers)
	p.workers = &workers{optimiser: o, stage: stage, budget: p.budget, limit: workerCount, idle: !urgent}
	return p
}

// wants reports whether a slice with a tag is this pass's work, in a file under a policy.
func (p *pass) wants(tag record.Tag, policy record.PolicyID) bool {
	return p.stage.Wants(tag, policy) || p.urgent && tag.State == record.Written
}

func (p *pass) run() error {
	defer p.lane.running.Store(false)
	defer p.lane.pressed.Store(false)
	defer p.workers.stop()
	err := p.eachDue(func(files []candidate) (err error) {
		for i := 0; i < len(files) && err == nil; i++ {
			if err = p.planFile(files[i]); errors.Is(err, blobs.ErrUnreadable) {
				p.reportDamage(files[i], err)
				err = nil
			}
		}
		return err
	})
	if err != nil {
		return err
	}
	err = p.drain()
	for err == nil && len(p.held) > 0 {
		if err = p.heal(); err == nil {
			err = p.drain()
		}
	}
	for i := 0; i < len(p.unvetted) && err == nil; i++ {
		err = p.vet(p.unvetted[i])
	}
	return err
}

// drain stores all that has been planned.
func (p *pass) drain() error {
	err := p.closePack()
	if err == nil {
		err = p.release()
	}
	for err == nil && len(p.workers.given) > 0 {
		err = p.storeOne()
	}
	if err != nil {
		return err
	}
	return p.turnToDictionary(nil)
}

// eachOf visits, in batches, either some ids or all in a table.
func (p *pass) eachOf(table record.Table, ids []uint64, all bool, visit func(ids []uint64) error) error {
	if all {
		return p.Catalog.EachListed(table, idsPerBatch, visit)
	}
	slices.Sort(ids)
	for some := range slices.Chunk(ids, idsPerBatch) {
		if err := visit(some); err != nil {
			return err
		}
	}
	return nil
}

func (p *pass) reportDamage(file candidate, cause error) {
	p.lane.damaged[file.ino] = file.ctime
	if p.damagedFiles++; p.damagedFiles <= maxLoggedFiles {
		p.Log.Error("cannot optimise a damaged file; run bczfs fsck", "inode", file.ino, "path", p.Catalog.Path(file.ino), "error", cause)
	} else if p.damagedFiles == maxLoggedFiles+1 {
		p.Log.Error("cannot optimise more damaged files; run bczfs fsck to list them")
	}
	if p.unreadable == nil {
		p.unreadable = fmt.Errorf("some files were left as they are; unmount and run bczfs fsck to list them: %w", cause)
	}
}
