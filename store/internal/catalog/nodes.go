package catalog

import (
	"fmt"
	"iter"
	"slices"
	"syscall"

	"bczfs/store/internal/record"
)

// Node is an inode with its number.
type Node struct {
	Ino uint64
	record.Inode
	// Damage is for files in snapshots.
	Damage record.Damage

	// saved is the inode before the transaction, nil if it is new or not being edited.
	saved      *record.Inode
	reconsider bool
	removed    bool
	// touched says that the transaction changes its contents, and keeper for which snapshot the old ones are kept.
	touched bool
	keeper  record.SnapshotID
	// linked holds the regions whose slices the transaction has changed.
	linked []int64
}

// Node returns an inode, which must not be changed, or nil.
func (tx *Tx) Node(ino uint64) *Node {
	if record.IsPast(ino) {
		return tx.pastNode(ino)
	}
	if node := tx.nodes[ino]; node != nil {
		return node
	}
	if node := tx.catalog.recent.get(ino); node != nil && tx.Err() == nil {
		tx.records++
		return node
	}
	value := tx.Get(record.NodeKey(ino).String())
	if value == nil {
		return nil
	}
	inode, err := record.DecodeInode(value)
	if !tx.check(err, "an inode") {
		return nil
	}
	node := &Node{Ino: ino, Inode: inode}
	tx.catalog.recent.put(node)
	return node
}

// Edit returns an inode that is saved when the transaction ends, or nil.
func (tx *Tx) Edit(ino uint64) *Node {
	if record.IsPast(ino) {
		tx.Fail(ErrPast)
	}
	saved := tx.Node(ino)
	if saved == nil || tx.nodes[ino] != nil {
		return saved
	}
	node := &Node{Ino: ino, Inode: saved.Inode, saved: &saved.Inode}
	node.Links = slices.Clone(node.Links)
	tx.track(node)
	return node
}

func (tx *Tx) track(node *Node) {
	if tx.nodes == nil {
		tx.nodes = map[uint64]*Node{}
	}
	tx.nodes[node.Ino] = node
}

// NewNode gives an inode a number and returns it for editing.
func (tx *Tx) NewNode(inode record.Inode) *Node {
	counters := tx.editCounters()
	if counters.NextIno++; counters.NextIno > record.MaxIno {
		tx.Fail(errNoNumbers)
	}
	return tx.Revive(counters.NextIno-1, inode)
}

var errNoNumbers = fmt.Errorf("the store has used up its inode numbers; copy its files to a new one: %w", syscall.ENOSPC)

// Revive is NewNode under the number of an inode that has been removed.
func (tx *Tx) Revive(ino uint64, inode record.Inode) *Node {
	node := &Node{Ino: ino, Inode: inode}
	tx.editCounters().Inodes++
	tx.track(node)
	return node
}

// SkipInodeNumbers makes NewNode pass over count numbers.
func (tx *Tx) SkipInodeNumbers(count uint64) { tx.editCounters().NextIno += count }

// Remove deletes an edited orphan that has no slices left.
func (tx *Tx) Remove(node *Node) {
	for _, name := range tx.Xattrs().Names(node) {
		tx.set(node, record.XattrKey(node.Ino, name), nil)
	}
	if node.removed = true; !record.IsShadow(node.Ino) {
		tx.editCounters().Inodes--
	}
}

func (tx *Tx) saveNodes() {
	// Directories go first, since a file's sums are kept under its directory's new place.
	for _, node := range tx.nodes {
		if node.IsDir() {
			tx.moveFolder(node)
			if tx.reinherit(node) {
				tx.onAccept(func() { tx.catalog.forgetPolicies(node) })
			}
		}
	}
	tx.keepInodes()
	tx.countPolicyUsers()
	for _, node := range tx.nodes {
		if node.IsFile() {
			node.followOwner()
			tx.retally(node)
			tx.announceWork(node)
		}
		wasOrphan := node.saved != nil && node.saved.Orphaned()
		if isOrphan := node.Orphaned() && !node.removed; isOrphan && !wasOrphan {
			tx.List(record.OrphanTable, node.Ino)
		} else if wasOrphan && !isOrphan {
			tx.Unlist(record.OrphanTable, node.Ino)
		}
		if key := record.NodeKey(node.Ino).String(); node.removed {
			tx.Delete(key)
		} else {
			tx.Put(key, node.Encode())
		}
	}
}

func (tx *Tx) moveFolder(dir *Node) {
	var folder []byte
	if dir.saved != nil && !dir.saved.Orphaned() {
		if !dir.Orphaned() && dir.Home() == dir.saved.Home() {
			return
		}
		key := record.FolderKey(dir.saved.Home(), dir.Ino)
		folder = tx.Get(key)
		tx.Delete(key)
	}
	if !dir.Orphaned() {
		tx.Put(record.FolderKey(dir.Home(), dir.Ino), folder)
	}
}

func (tx *Tx) retally(file *Node) {
	old, tally := file.saved, record.TallyOf(&file.Inode)
	moved := old == nil || file.removed || old.Home() != file.Home()
	changed := moved || !record.TallyOf(old).Equal(tally)
	if changed || file.reconsider {
		tx.requeue(file)
	}
	if !changed {
		return
	}
	var change record.Contents
	change.Add(old, -1)
	if change.Add(&file.Inode, 1); change != (record.Contents{}) {
		counters := tx.editCounters()
		counters.Files, counters.Logical = counters.Files+change.Files, counters.Logical+change.Logical
	}
	if old != nil {
		tx.editFolder(old.Home(), func(folder *record.Folder) {
			folder.Add(record.TallyOf(old), -1)
			if !moved {
				folder.Add(tally, 1)
			}
		})
	}
	if moved && !file.removed {
		tx.editFolder(file.Home(), func(folder *record.Folder) { folder.Add(tally, 1) })
	}
}

func (tx *Tx) requeue(file *Node) {
	pending := !file.Orphaned() && len(file.Usage.ByTag) > 0
	if pending && !file.Vetting.Due && file.Usage.ByTag[0].State != record.Written {
		policy, _ := tx.PolicyOf(file)
		pending = file.Usage.PendingBytes(policy) > 0
	}
	if pending && !file.Queued {
		tx.List(record.PendingFileTable, file.Ino)
	} else if file.Queued && !pending {
		tx.Unlist(record.PendingFileTable, file.Ino)
	}
	file.Queued = pending
}

// editFolder edits the sums of a directory, of the shadows, or of the orphans if dir is 0.
func (tx *Tx) editFolder(dir uint64, edit func(*record.Folder)) {
	var parent uint64
	isDir := dir != 0 && dir != record.Attic
	if isDir {
		node := tx.Named(dir)
		if node == nil {
			return
		}
		parent = node.Home()
	}
	folder := tx.Folder(parent, dir)
	edit(&folder)
	if key := record.FolderKey(parent, dir); !isDir && len(folder) == 0 {
		tx.Delete(key)
	} else {
		tx.Put(key, folder.Encode())
	}
}

// Folder returns the sums of the files at home in dir. Folder(0, 0) sums the orphans.
func (tx *Tx) Folder(parent, dir uint64) record.Folder {
	folder, err := record.DecodeFolder(tx.Get(record.FolderKey(parent, dir)))
	tx.check(err, "a directory's sums")
	return folder
}

// sumFolders reads a record for each directory.
func (tx *Tx) sumFolders() (sum record.Contents) {
	// A malformed record is for those who need it to report.
	for _, value := range tx.Scan(record.FolderKey(0, record.RootIno), record.In(record.FolderTable).End()) {
		folder, _ := record.DecodeFolder(value)
		for _, tally := range folder {
			sum.Files, sum.Logical = sum.Files+tally.Files, sum.Logical+tally.Logical
		}
	}
	return sum
}

// Subdirs yields the directories in dir, each with its sums, from the inode first on.
func (tx *Tx) Subdirs(dir, first uint64) iter.Seq2[uint64, record.Folder] {
	return func(yield func(uint64, record.Folder) bool) {
		for ino, value := range tx.numbered(record.In(record.FolderTable).Number(dir), first) {
			folder, err := record.DecodeFolder(value)
			if !tx.check(err, "a directory's sums") || !yield(ino, folder) {
				return
			}
		}
	}
}

// Named returns an inode that another record names, and fails the transaction if there is none.
func (tx *Tx) Named(ino uint64) *Node {
	node := tx.Node(ino)
	if node == nil {
		tx.missing("inode", ino)
	}
	return node
}
