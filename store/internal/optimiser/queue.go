package optimiser

import (
	"cmp"
	"path"
	"slices"
	"strings"
	"syscall"
	"time"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
)

const (
	// filesPerSort is how many files are ordered together for packing.
	filesPerSort = 1 << 15
	// recordsPerStep keeps each transaction short.
	recordsPerStep = 512
	// A small change to much settled data waits this many times longer, in case more follows.
	smallChangePatience = 6
)

// expandTrees turns the directories whose policy may have changed into the files that are now pending.
func (p *pass) expandTrees() error {
	for more := true; more; {
		more = false
		err := p.Catalog.EachListed(record.PendingTreeTable, recordsPerStep, func(dirs []uint64) error {
			more = true
			for _, dir := range dirs {
				err := p.Catalog.Update(func(tx *catalog.Tx) error {
					expandStep(tx, dir)
					return p.ctx.Err()
				})
				if err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// expandStep does a bounded part of one directory. Its listing holds the cookie to go on from.
func expandStep(tx *catalog.Tx, ino uint64) {
	resume, _ := tx.Listing(record.PendingTreeTable, ino)
	tx.Unlist(record.PendingTreeTable, ino)
	dir := tx.Node(ino)
	if dir == nil || dir.Orphaned() {
		return
	}
	if len(resume) == 0 {
		resume = []uint64{0}
		var subdirs []uint64
		for subdir := range tx.Subdirs(ino, 0) {
			subdirs = append(subdirs, subdir)
		}
		for _, subdir := range subdirs {
			if node := tx.Node(subdir); node != nil && node.Policy == 0 {
				tx.List(record.PendingTreeTable, subdir)
			}
		}
	}
	policy, _ := tx.PolicyOf(dir)
	anyPending := slices.ContainsFunc(tx.Folder(dir.Home(), ino), func(tally record.Tally) bool {
		return tally.Policy == 0 && tally.PendingBytes(policy) > 0
	})
	if !anyPending {
		return
	}

	var entries []record.Entry
	for entry := range tx.Entries(ino, resume[0]) {
		if entries = append(entries, entry); len(entries) == recordsPerStep {
			break
		}
	}
	if len(entries) == recordsPerStep {
		tx.List(record.PendingTreeTable, ino, entries[len(entries)-1].Cookie)
	}
	for _, entry := range entries {
		if entry.Type != syscall.S_IFREG {
			continue
		}
		if file := tx.Node(entry.Ino); file != nil && !file.Queued && file.Usage.PendingBytes(policy) > 0 {
			tx.Reconsider(tx.Edit(entry.Ino))
		}
	}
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
	for some := range slices.Chunk(inos, recordsPerStep) {
		err := p.Catalog.View(func(tx *catalog.Tx) error {
			for _, ino := range some {
				file := tx.Node(ino)
				if file == nil || p.top != record.RootIno && !tx.Within(file, p.top) {
					continue
				}
				policy, _ := tx.PolicyOf(file)
				if file.Usage.PendingBytes(policy) == 0 {
					finished = append(finished, ino)
				} else if p.isDue(file, policy) {
					due = append(due, candidate{ino: ino, dir: file.Home(), policy: policy, ctime: file.Ctime})
				}
			}
			return p.ctx.Err()
		})
		if err != nil {
			return nil, err
		}
	}
	if err := p.dequeue(finished); err != nil {
		return nil, err
	}
	return due, p.order(due)
}

// dequeue drops files that have nothing pending after all, as when a policy is changed and changed back.
func (p *pass) dequeue(inos []uint64) error {
	for some := range slices.Chunk(inos, recordsPerStep) {
		err := p.Catalog.Update(func(tx *catalog.Tx) error {
			for _, ino := range some {
				if file := tx.Edit(ino); file != nil {
					tx.Reconsider(file)
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (p *pass) isDue(file *catalog.Node, policy record.PolicyID) bool {
	if failedAt, ok := p.damaged[file.Ino]; ok && failedAt.Equal(file.Ctime) {
		return false
	}
	settle := p.Settle
	window := min(file.Usage.DataBytes(), int64(p.Catalog.Policy(policy).ExtentSize()))
	if file.Usage.PendingBytes(policy) < window/8 {
		settle *= smallChangePatience
	}
	// A change time in the future means that the clock was set back.
	quiet := time.Since(file.Ctime)
	if p.urgent || quiet >= settle || quiet < 0 {
		return true
	}
	if wait := settle - quiet; p.nextDue == 0 || wait < p.nextDue {
		p.nextDue = wait
	}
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
	return p.Catalog.View(func(tx *catalog.Tx) error {
		// A few files are not worth reading a large directory for.
		if node := tx.Node(dir); node == nil || node.Size > 16*int64(len(files)) {
			return nil
		}
		for entry := range tx.Entries(dir, 0) {
			if file := files[entry.Ino]; file != nil {
				file.name = entry.Name
			}
		}
		return nil
	})
}
