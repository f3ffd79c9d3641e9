package catalog

import (
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/zeebo/xxh3"

	"bczfs/store/internal/record"
)

// FirstCookie is the lowest cookie. Those below it are left for "." and "..".
const FirstCookie = 3

// NewEntry returns the entry that would give node a name.
func (c *Catalog) NewEntry(name string, ino uint64, fileType uint32) record.Entry {
	// Directory offsets are signed, and the largest means the end to some programs.
	cookie := xxh3.HashStringSeed(name, c.salt)>>2 + FirstCookie
	return record.Entry{Cookie: cookie, Name: name, Ino: ino, Type: fileType}
}

// Lookup returns the inode that a directory has under name, or 0.
func (tx *Tx) Lookup(dir uint64, name string) uint64 {
	key := tx.catalog.NewEntry(name, 0, 0).Key(dir)
	value := tx.Get(key)
	if value == nil {
		return 0
	}
	entry, err := record.DecodeEntry(key[len(record.NodeKey(dir))+1:], value)
	tx.check(err, "a directory entry")
	return entry.Ino
}

// Entries yields a directory's entries whose cookie is above after.
func (tx *Tx) Entries(dir, after uint64) iter.Seq[record.Entry] {
	return func(yield func(record.Entry) bool) {
		prefix := record.NodeKey(dir).Part(record.EntryPart)
		for key, value := range tx.Scan(prefix.Number(after+1).String(), prefix.End()) {
			entry, err := record.DecodeEntry(key[len(prefix):], value)
			if !tx.check(err, "a directory entry") || !yield(entry) {
				return
			}
		}
	}
}

// Link gives node an unused name in dir. Both must be edited.
func (tx *Tx) Link(dir *Node, name string, node *Node) {
	tx.Put(tx.catalog.NewEntry(name, node.Ino, node.Type()).Key(dir.Ino), record.Entry{Ino: node.Ino, Type: node.Type()}.Encode())
	dir.Size++
	if node.IsDir() {
		dir.Subdirs++
	}
	if i := linkIndex(node, dir.Ino); i >= 0 {
		node.Links[i].Count++
	} else {
		node.Links = append(node.Links, record.Link{Dir: dir.Ino, Count: 1})
	}
}

// Unlink takes a name from node. Both nodes must be edited.
func (tx *Tx) Unlink(dir *Node, name string, node *Node) {
	i := linkIndex(node, dir.Ino)
	if i < 0 {
		tx.missing("the link to inode", node.Ino)
		return
	}
	tx.Delete(tx.catalog.NewEntry(name, 0, 0).Key(dir.Ino))
	dir.Size--
	if node.IsDir() {
		dir.Subdirs--
	}
	if node.Links[i].Count--; node.Links[i].Count == 0 {
		node.Links = slices.Delete(node.Links, i, i+1)
	}
}

// MakeHome makes dir, which names node, the directory that node takes its policy from.
func (node *Node) MakeHome(dir uint64) {
	if i := linkIndex(node, dir); i > 0 {
		link := node.Links[i]
		node.Links = slices.Insert(slices.Delete(node.Links, i, i+1), 0, link)
	}
}

func linkIndex(node *Node, dir uint64) int {
	return slices.IndexFunc(node.Links, func(link record.Link) bool { return link.Dir == dir })
}

// Path returns a path to an inode from the root. It reads whole directories, so it is for reports.
func (tx *Tx) Path(ino uint64) string {
	var names []string
	tx.Ancestry(tx.Node(ino), func(node *Node) bool {
		if node.Ino != record.RootIno {
			names = append(names, tx.nameOf(node))
		}
		return true
	})
	slices.Reverse(names)
	return "/" + strings.Join(names, "/")
}

// Path is Tx.Path for a log line: it gives what it can.
func (c *Catalog) Path(ino uint64) (path string) {
	_ = c.View(func(tx *Tx) error {
		path = tx.Path(ino)
		return nil
	})
	return path
}

func (tx *Tx) nameOf(node *Node) string {
	for entry := range tx.Entries(node.Home(), 0) {
		if entry.Ino == node.Ino {
			return entry.Name
		}
	}
	return fmt.Sprintf("(deleted inode %d)", node.Ino)
}

func xattrKey(ino uint64, name string) string {
	return record.NodeKey(ino).Part(record.XattrPart).Name(name)
}

// Xattr returns an extended attribute, or nil.
func (tx *Tx) Xattr(node *Node, name string) []byte {
	if node.XattrListBytes == 0 {
		return nil
	}
	return tx.Get(xattrKey(node.Ino, name))
}

func (tx *Tx) XattrNames(node *Node) (names []string) {
	if node.XattrListBytes == 0 {
		return nil
	}
	prefix := record.NodeKey(node.Ino).Part(record.XattrPart)
	for key := range tx.Scan(prefix.String(), prefix.NextPart()) {
		names = append(names, key[len(prefix):])
	}
	return names
}

// SetXattr sets an extended attribute of an edited node to a copy of value.
func (tx *Tx) SetXattr(node *Node, name string, value []byte) {
	if tx.Xattr(node, name) == nil {
		node.XattrListBytes += uint32(len(name) + 1)
	}
	tx.Put(xattrKey(node.Ino, name), slices.Clone(value))
}

// RemoveXattr removes an extended attribute of an edited node, if it has it.
func (tx *Tx) RemoveXattr(node *Node, name string) {
	if tx.Xattr(node, name) != nil {
		node.XattrListBytes -= uint32(len(name) + 1)
		tx.Delete(xattrKey(node.Ino, name))
	}
}
