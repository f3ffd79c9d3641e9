package optimiser

import (
	"cmp"
	"path"
	"slices"
	"strings"
	"time"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
)

const (
	// filesPerSort is how many files are ordered together for packing.
	filesPerSort = 1 << 15
	// A small change to much settled data waits this many times longer, in case more follows.
	smallChangePatience = 6
)

// lastChange is when a file changed, and how many times Settle it is then left alone.
type lastChange struct {
	at       time.Time
	patience int
}

// wait returns how long it is until a file is due, 0 if it is.
func (o *Optimiser) wait(change lastChange, now time.Time) time.Duration {
	// A change time in the future means that the clock was set back.
	if quiet := now.Sub(change.at); quiet >= 0 {
		return max(o.Settle*time.Duration(change.patience)-quiet, 0)
	}
	return 0
}

// nextDue returns how long it is until the first waiting file is due, 0 if there is none.
func (o *Optimiser) nextDue() (next time.Duration) {
	now := time.Now()
	for _, change := range o.settling {
		if wait := max(o.wait(change, now), 1); next == 0 || wait < next {
			next = wait
		}
	}
	return next
}

// eachQueued visits the queued files that may be due: those that have changed, or waited long enough.
func (p *pass) eachQueued(visit func(inos []uint64) error) error {
	if p.urgent {
		return p.Catalog.EachListed(record.PendingFileTable, filesPerSort, visit)
	}
	inos, all := p.Catalog.QueuedFiles.Take()
	for _, ino := range inos {
		delete(p.settling, ino)
	}
	now := time.Now()
	for ino, change := range p.settling {
		if all || p.wait(change, now) == 0 {
			delete(p.settling, ino)
			inos = append(inos, ino)
		}
	}
	if len(p.settling) == 0 {
		// A map never shrinks, and going through it costs its largest size.
		p.settling = map[uint64]lastChange{}
	}
	slices.Sort(inos)
	return p.eachOf(record.PendingFileTable, inos, all, filesPerSort, visit)
}

// candidate is a queued file that is due.
type candidate struct {
	ino, dir uint64
	policy   record.PolicyID
	ctime    time.Time
	name     string
}

// candidates returns the files that are due, in the order for packing.
func (p *pass) candidates(inos []uint64) ([]candidate, error) {
	var due []candidate
	var finished []uint64
	err := catalog.ViewEach(p.ctx, p.Catalog, inos, func(tx *catalog.Tx, ino uint64) {
		file := tx.Node(ino)
		if file == nil || !file.Queued {
			return
		}
		policy, _ := tx.PolicyOf(file)
		if file.Usage.PendingBytes(policy) == 0 {
			finished = append(finished, ino)
		} else if p.isDue(file, policy) {
			due = append(due, candidate{ino: ino, dir: file.Home(), policy: policy, ctime: file.Ctime})
		}
	})
	if err == nil {
		err = updateEach(p, finished, dequeue)
	}
	due = slices.DeleteFunc(due, func(file candidate) bool {
		inside := false
		if err == nil {
			inside, err = p.covers(file.ino, file.dir)
		}
		return !inside
	})
	if err != nil {
		return nil, err
	}
	return due, p.order(due)
}

// dequeue drops a file that has nothing pending after all, as when a policy is changed and changed back.
func dequeue(tx *catalog.Tx, ino uint64) {
	if file := tx.Edit(ino); file != nil {
		tx.Reconsider(file)
	}
}

func (p *pass) isDue(file *catalog.Node, policy record.PolicyID) bool {
	if failedAt, ok := p.damaged[file.Ino]; ok && failedAt.Equal(file.Ctime) {
		return false
	}
	delete(p.damaged, file.Ino)
	change := lastChange{file.Ctime, 1}
	window := min(file.Usage.DataBytes(), int64(p.Catalog.Policy(policy).ExtentSize()))
	if file.Usage.PendingBytes(policy) < window/8 {
		change.patience = smallChangePatience
	}
	if p.urgent || p.wait(change, time.Now()) == 0 {
		return true
	}
	p.settling[file.Ino] = change
	return false
}

// order sorts by policy, directory, file type and name. Directories are numbered
// as they were made, so this is close to the order in which a tree is read, and
// it puts like files side by side.
func (p *pass) order(files []candidate) error {
	byDir := map[uint64]map[uint64]*candidate{}
	for i := range files {
		file := &files[i]
		if byDir[file.dir] == nil {
			byDir[file.dir] = map[uint64]*candidate{}
		}
		byDir[file.dir][file.ino] = file
	}
	for dir, inDir := range byDir {
		if err := p.findNames(dir, inDir); err != nil {
			return err
		}
	}
	slices.SortFunc(files, func(a, b candidate) int {
		if order := cmp.Or(cmp.Compare(a.policy, b.policy), cmp.Compare(a.dir, b.dir)); order != 0 {
			return order
		}
		return cmp.Or(strings.Compare(path.Ext(a.name), path.Ext(b.name)), strings.Compare(a.name, b.name), cmp.Compare(a.ino, b.ino))
	})
	return nil
}

func (p *pass) findNames(dir uint64, files map[uint64]*candidate) error {
	return p.Catalog.EachEntry(p.ctx, dir, func(tx *catalog.Tx, entry record.Entry) bool {
		// A few files are not worth reading a large directory for.
		if node := tx.Node(dir); node == nil || node.Size > 16*int64(len(files)) {
			return false
		}
		if file := files[entry.Ino]; file != nil {
			file.name = entry.Name
		}
		return true
	})
}
