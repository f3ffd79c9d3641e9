package optimiser

import (
	"time"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/collector"
	"bczfs/store/internal/space"
)

// After a pass has run out of room, the background waits for this long, or for this much more.
const (
	fullPause   = time.Minute
	resumeBytes = 1 << 20
)

// shortage is when a pass ran out of room, and how much there was.
type shortage struct {
	at   time.Time
	room int64
}

func (o *Optimiser) lacksRoom(lane *lane) bool {
	room := o.Space.Room(space.Optimiser)
	return room < 0 || time.Since(lane.shortage.at) < fullPause && room < lane.shortage.room+resumeBytes
}

// needRoom keeps the optimiser from filling the disk. What it has replaced so far may make the room.
func (p *pass) needRoom(bytes int64) error {
	if p.Space.Room(space.Optimiser) >= bytes {
		return nil
	}
	if err := p.Collector.Run(p.ctx, collector.Routine); err != nil {
		return err
	}
	if room := p.Space.Room(space.Optimiser); room < bytes {
		p.lane.shortage = shortage{time.Now(), room}
		return space.ErrFull
	}
	return nil
}

// update is the optimiser's one way to change the index, whose records take room too.
func (p *pass) update(edit func(*catalog.Tx)) error {
	if err := p.needRoom(0); err != nil {
		return err
	}
	return p.Catalog.Update(func(tx *catalog.Tx) error {
		edit(tx)
		return nil
	})
}

// updateEach edits for each of the items, in steps.
func updateEach[T any](p *pass, items []T, edit func(*catalog.Tx, T)) (err error) {
	for len(items) > 0 && err == nil {
		if err = p.ctx.Err(); err == nil {
			err = p.update(func(tx *catalog.Tx) {
				for ; len(items) > 0 && !tx.Spent(); items = items[1:] {
					edit(tx, items[0])
				}
			})
		}
	}
	return err
}
