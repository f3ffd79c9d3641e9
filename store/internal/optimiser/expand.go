package optimiser

import (
	"slices"
	"syscall"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
)

// namesPerStep is how many subdirectories or entries one step of an expansion takes.
const namesPerStep = 128

// expandTrees turns the directories whose policy may have changed into the files that are now pending.
func (p *pass) expandTrees() error {
	for more := true; more; {
		more = false
		err := p.Catalog.EachListed(record.PendingTreeTable, idsPerBatch, func(dirs []uint64) error {
			more = true
			return updateEach(p, dirs, p.expandStep)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// expandStep does a bounded part of one directory: its subdirectories first, then its files.
// Its listing says where to go on: 0 and the next subdirectory, or the last cookie alone.
func (p *pass) expandStep(tx *catalog.Tx, ino uint64) {
	resume, _ := tx.Listing(record.PendingTreeTable, ino)
	tx.Unlist(record.PendingTreeTable, ino)
	dir := tx.Node(ino)
	if dir == nil || dir.Orphaned() {
		return
	}
	// Asked of every directory on the way down, this never has far to look.
	policy, _ := tx.PolicyOf(dir)
	var cookie, nextSubdir uint64
	if len(resume) == 1 {
		cookie = resume[0]
	} else {
		if len(resume) > 1 {
			nextSubdir = resume[1]
		}
		if nextSubdir = expandSubdirs(tx, ino, nextSubdir); nextSubdir != 0 {
			tx.List(record.PendingTreeTable, ino, 0, nextSubdir)
			return
		}
	}
	anyPending := slices.ContainsFunc(tx.Folder(dir.Home(), ino), func(tally record.Tally) bool {
		return tally.Policy == 0 && tally.PendingBytes(policy) > 0
	})
	if anyPending {
		p.expandFiles(tx, ino, cookie, policy)
	}
}

// expandSubdirs returns the subdirectory to go on from, or 0.
func expandSubdirs(tx *catalog.Tx, dir, first uint64) (next uint64) {
	var subdirs []uint64
	for subdir := range tx.Subdirs(dir, first) {
		if len(subdirs) == namesPerStep {
			next = subdir
			break
		}
		subdirs = append(subdirs, subdir)
	}
	for _, subdir := range subdirs {
		if node := tx.Node(subdir); node != nil && node.Policy == 0 && node.Size > 0 {
			tx.List(record.PendingTreeTable, subdir)
		}
	}
	return next
}

func (p *pass) expandFiles(tx *catalog.Tx, dir, after uint64, policy record.PolicyID) {
	var entries []record.Entry
	for entry := range tx.Entries(dir, after) {
		if entries = append(entries, entry); len(entries) == namesPerStep {
			break
		}
	}
	if len(entries) == namesPerStep {
		tx.List(record.PendingTreeTable, dir, entries[len(entries)-1].Cookie)
	}
	for _, entry := range entries {
		if entry.Type != syscall.S_IFREG {
			continue
		}
		switch file := tx.Node(entry.Ino); {
		case file == nil:
		case file.Queued:
			p.Catalog.Revisit(file.Ino)
		case file.Usage.PendingBytes(policy) > 0:
			tx.Reconsider(tx.Edit(file.Ino))
		}
	}
}
