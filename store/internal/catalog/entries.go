package catalog

import (
	"context"
	"fmt"
	"iter"
	"slices"
	"strings"

	"bczfs/store/internal/record"
)

func (tx *Tx) entryKey(dir uint64, name string) string {
	return record.Entry{Cookie: record.Cookie(tx.catalog.salt, name), Name: name}.Key(dir)
}

// Lookup returns the inode that a directory has under name, or 0.
func (tx *Tx) Lookup(dir uint64, name string) uint64 {
	key := tx.entryKey(dir, name)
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
	tx.Put(tx.entryKey(dir.Ino, name), record.Entry{Ino: node.Ino, Type: node.Type()}.Encode())
	dir.Size++
	if node.IsDir() {
		dir.Subdirs++
	}
	node.AddLink(dir.Ino)
}

// Unlink takes a name from node. Both nodes must be edited.
func (tx *Tx) Unlink(dir *Node, name string, node *Node) {
	if !node.RemoveLink(dir.Ino) {
		tx.missing("the link to inode", node.Ino)
		return
	}
	tx.Delete(tx.entryKey(dir.Ino, name))
	dir.Size--
	if node.IsDir() {
		dir.Subdirs--
	}
}

// Path returns a path to an inode from the root, or as much as it can find.
// It reads whole directories, so it is for reports. It must not be called in a transaction.
func (c *Catalog) Path(ino uint64) string {
	ctx := context.Background()
	var inos, homes []uint64
	_ = c.EachAbove(ctx, ino, func(node *Node) bool {
		if node.Ino != record.RootIno {
			inos, homes = append(inos, node.Ino), append(homes, node.Home())
		}
		return true
	})
	names := make([]string, len(inos))
	for i, ino := range inos {
		names[i] = fmt.Sprintf("(deleted inode %d)", ino)
		_ = c.EachEntry(ctx, homes[i], func(_ *Tx, entry record.Entry) bool {
			if entry.Ino == ino {
				names[i] = entry.Name
			}
			return entry.Ino != ino
		})
	}
	slices.Reverse(names)
	return "/" + strings.Join(names, "/")
}

// Xattr returns an extended attribute, or nil.
func (tx *Tx) Xattr(node *Node, name string) []byte {
	if node.XattrListBytes == 0 {
		return nil
	}
	return tx.Get(record.XattrKey(node.Ino, name))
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
	tx.Put(record.XattrKey(node.Ino, name), slices.Clone(value))
}

// RemoveXattr removes an extended attribute of an edited node, if it has it.
func (tx *Tx) RemoveXattr(node *Node, name string) {
	if tx.Xattr(node, name) != nil {
		node.XattrListBytes -= uint32(len(name) + 1)
		tx.Delete(record.XattrKey(node.Ino, name))
	}
}
