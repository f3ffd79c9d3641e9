package optimiser

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/heat"
	"bczfs/store/internal/record"
)

// Reads decide which extents are given another form: under auto those that are to be warm or cold, and under any policy those that predate blocks.

// These are multiples of Settle.
const (
	// balancePatience is the least between two looks at the heat.
	balancePatience = 15
	// reviewPatience is the time between two saves of the heat, and between two searches for warm extents that nobody reads.
	reviewPatience = 300
)

// The background waits for more reads than a run that is asked for, and for a clearer lead.
var backgroundTerms, urgentTerms = heat.Terms{LeastReads: heat.Noticeable, Lead: 2}, heat.Terms{LeastReads: 8, Lead: 1.5}

// balancing is what looks at the heat hand on to each other.
type balancing struct {
	// mu guards the table's saved counts, and loaded.
	mu     sync.Mutex
	loaded bool

	// The rest is guarded by the final lane's turn. changes is the table's count as of the last look.
	changes              uint64
	lookedAt, reviewedAt time.Time
	// reviewed says that the last review found no warm extent, and none has been made since.
	reviewed bool
}

// LoadHeat reads what earlier mounts have counted, unless it has.
func (o *Optimiser) LoadHeat(ctx context.Context) (err error) {
	o.balancing.mu.Lock()
	defer o.balancing.mu.Unlock()
	if !o.balancing.loaded {
		// To load a part twice would count it twice.
		o.balancing.loaded = true
		err = o.Heat.Load(context.WithoutCancel(ctx), o.Catalog, time.Now())
	}
	return err
}

// SaveHeat writes to the index the counts that have changed much.
func (o *Optimiser) SaveHeat(ctx context.Context) error {
	if o.Heat.Changes() == 0 {
		return nil
	}
	if err := o.LoadHeat(ctx); err != nil {
		return err
	}
	o.balancing.mu.Lock()
	defer o.balancing.mu.Unlock()
	changes, err := o.Heat.Unsaved(ctx, o.Catalog, time.Now())
	if err != nil {
		return err
	}
	return updateEach(&pass{Optimiser: o, ctx: ctx, lane: new(lane)}, changes, func(tx *catalog.Tx, change heat.Change) { change.Apply(tx) })
}

// balanceIfDue returns when to call it again, or 0 if only further reads or writes call for that.
func (p *pass) balanceIfDue() (again time.Duration, err error) {
	defer p.lane.running.Store(false)
	defer p.workers.stop()
	b, now := &p.balancing, time.Now()
	if err := errors.Join(p.LoadHeat(p.ctx), p.resumeReplacing()); err != nil {
		return 0, err
	}
	changes := p.Heat.Changes()
	review := now.Sub(b.reviewedAt) >= reviewPatience*p.Settle
	if left := balancePatience*p.Settle - now.Sub(b.lookedAt); changes != b.changes && left > 0 {
		return left, nil
	}
	if changes != b.changes || review && !b.reviewed {
		if _, err := p.balance(backgroundTerms, review); err != nil {
			return 0, err
		}
		if b.changes, b.lookedAt = changes, now; review {
			b.reviewedAt = now
			return reviewPatience * p.Settle, p.SaveHeat(p.ctx)
		}
		b.reviewed = false
	}
	if b.reviewed {
		return 0, nil
	}
	return max(reviewPatience*p.Settle-now.Sub(b.reviewedAt), 1), nil
}

// balanceNow goes on until nothing moves, since what a form really takes is known only once it has been made.
func (p *pass) balanceNow() error {
	defer p.lane.running.Store(false)
	defer p.workers.stop()
	if err := errors.Join(p.LoadHeat(p.ctx), p.resumeReplacing()); err != nil {
		return err
	}
	if err := p.convertAll(); err != nil {
		return err
	}
	for round, terms := 1, urgentTerms; ; round++ {
		if round == maxRounds {
			terms.IsFixed = func(s *heat.Spot) bool { return s.Tier().Warmth == record.Cold }
		}
		if moved, err := p.balance(terms, true); err != nil {
			return err
		} else if !moved || round == maxRounds {
			return p.SaveHeat(p.ctx)
		}
	}
}

// balance gives the extents that are read the forms that their heat asks for. A review also cools those that are not read at all.
func (p *pass) balance(terms heat.Terms, review bool) (moved bool, err error) {
	now := time.Now()
	spots, err := p.Heat.Spots(p.ctx, p.Catalog, now)
	if err != nil {
		return false, err
	}
	reshape := func(id record.ExtentID, aim aim) {
		if err == nil {
			var begun bool
			begun, err = p.reshape(id, aim)
			moved = moved || begun
		}
	}
	wanted, toCool, err := p.chooseWarm(spots, terms)
	// What has dropped out of the table must give its slack back before that is spent again.
	review = review || slices.ContainsFunc(spots, func(s heat.Spot) bool { return wanted[s.ID] && s.Tier().Warmth == record.Cold })
	var toMeasure []record.ExtentID
	if review && err == nil {
		toCool, toMeasure, err = p.review(wanted, now)
	} else if err == nil {
		toCool, err = p.pastGrace(toCool, now)
	}
	for _, id := range toCool {
		reshape(id, asPolicyHasIt)
	}
	for _, id := range toMeasure {
		reshape(id, toMeasureCold)
	}
	for i := range spots {
		switch s := &spots[i]; {
		case wanted[s.ID] && s.Tier().Warmth == record.Cold:
			reshape(s.ID, toWarm)
		case s.Reads >= terms.LeastReads && PredatesBlocks(&s.Extent, p.Catalog.Policy(s.Policy)) && (!p.avoids(&s.Extent) || p.Blobs.IsNear(&s.Extent)):
			reshape(s.ID, asPolicyHasIt)
		}
	}
	if err != nil {
		return moved, err
	}
	return moved, p.drain()
}

// chooseWarm returns the spots that are to be warm, and the others that are.
func (p *pass) chooseWarm(spots []heat.Spot, terms heat.Terms) (wanted map[record.ExtentID]bool, unwanted []record.ExtentID, err error) {
	wanted, isFixed := map[record.ExtentID]bool{}, terms.IsFixed
	terms.IsFixed = func(s *heat.Spot) bool {
		return isFixed != nil && isFixed(s) || (s.Tier().Warmth == record.Warm || !p.urgent) && !p.isNear(&s.Extent)
	}
	for policy, own := range heat.Tiered(spots) {
		if terms.Bytes, err = heat.Slack(p.Catalog, policy); err != nil {
			return nil, nil, err
		}
		for _, s := range heat.Choose(own, terms) {
			wanted[s.ID] = true
		}
		for _, s := range own {
			if !wanted[s.ID] && s.Tier().Warmth == record.Warm {
				unwanted = append(unwanted, s.ID)
			}
		}
	}
	return wanted, unwanted, nil
}

func (p *pass) isInGrace(reading catalog.Reading, now time.Time) bool {
	return !p.urgent && now.Sub(reading.MadeAt) < p.Grace
}

func (p *pass) pastGrace(ids []record.ExtentID, now time.Time) (past []record.ExtentID, err error) {
	err = catalog.ViewEach(p.ctx, p.Catalog, ids, func(tx *catalog.Tx, id record.ExtentID) {
		if reading, _ := tx.Heat().Of(id); !p.isInGrace(reading, now) {
			past = append(past, id)
		}
	})
	return past, err
}

// review returns all warm extents that are to be cooled now, and the new data that is to stay warm, whose cost
// has only been guessed at. One that would have to be downloaded stays as it is.
func (p *pass) review(wanted map[record.ExtentID]bool, now time.Time) (toCool, toMeasure []record.ExtentID, err error) {
	var away []record.ExtentID
	anyWarm := len(wanted) > 0
	err = heat.EachListed(p.ctx, p.Catalog, func(tx *catalog.Tx, id record.ExtentID, reading catalog.Reading) {
		extent := tx.Extent(id)
		if extent == nil || extent.Tier().Warmth != record.Warm || wanted[id] && !reading.IsNew() {
			return
		}
		switch near := p.isNear(new(tx.WithDictionary(extent))); {
		case !near && reading.Reads == 0 && !wanted[id]:
			away = append(away, id)
		case !near || p.isInGrace(reading, now):
			anyWarm = true
		case wanted[id]:
			toMeasure = append(toMeasure, id)
		default:
			toCool = append(toCool, id)
		}
	})
	if err != nil {
		return nil, nil, err
	}
	p.balancing.reviewed = !anyWarm && len(toCool) == 0
	return toCool, toMeasure, updateEach(p, away, func(tx *catalog.Tx, id record.ExtentID) { tx.Heat().Drop(id) })
}

// heatOf returns the counts of the data that a job has taken from its extents.
func (p *pass) heatOf(contents []*content) (reads float64) {
	for _, c := range contents {
		for _, pc := range c.pieces {
			for i := range pc.spans {
				reads += p.Heat.Share(&pc.spans[i])
			}
		}
	}
	return reads
}

// keepWarm lists new data under auto, so that it is cooled unless it is read.
func (p *pass) keepWarm(tx *catalog.Tx, id record.ExtentID) {
	now := time.Now()
	tx.Heat().Set(id, catalog.Reading{AsOf: now, MadeAt: now})
	p.balancing.reviewed = false
}
