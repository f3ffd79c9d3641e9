package copying

import (
	"strconv"
	"syscall"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
)

// A clone must find the copy of an inode again at each of the inode's further names. It keeps their numbers in memory
// while the store's clones have room for that. Beyond it, the copy gets one more name until the end: its source's
// number, in the ledger. That is a directory in the holder, so a failure or a crash leaves nothing else to delete.

const (
	// bytesPerLink is the most that an element of a map of two numbers takes.
	bytesPerLink = 40
	ledgerName   = "links"
)

// links has the copies of the inodes that have names yet to come.
type links struct {
	inMemory map[uint64]uint64
	// granted is how many of those there is room for. A map does not shrink, so it never falls.
	granted int
	// ledger is a number that is set aside, and has an inode once hasLedger is set.
	ledger    uint64
	hasLedger bool
}

func ledgerEntry(source uint64) string { return strconv.FormatUint(source, 36) }

// copyOf returns the copy that an inode has already, or 0.
func (c *cloner) copyOf(tx *catalog.Tx, source *catalog.Node) uint64 {
	ino := c.links.inMemory[source.Ino]
	if ino == 0 && c.links.hasLedger && source.Names() > 1 {
		ino = tx.Lookup(c.links.ledger, ledgerEntry(source.Ino))
	}
	return ino
}

// noteName follows each name that an edited copy gets.
func (c *cloner) noteName(tx *catalog.Tx, source, node *catalog.Node) {
	switch l := &c.links; {
	case source.Names() == 1:
	case node.Names() == 1 && c.grantLink():
		l.inMemory[source.Ino] = node.Ino
	case node.Names() == 1:
		if ledger := c.editLedger(tx); ledger != nil {
			tx.Link(ledger, ledgerEntry(source.Ino), node)
		}
	case l.inMemory[source.Ino] != 0 && node.Names() == source.Names():
		delete(l.inMemory, source.Ino)
	case l.inMemory[source.Ino] == 0 && node.Names() > source.Names() && tx.Named(l.ledger) != nil:
		tx.Unlink(tx.Edit(l.ledger), ledgerEntry(source.Ino), node)
	}
}

// grantLink reports whether memory has room for one more.
func (c *cloner) grantLink() bool {
	if len(c.links.inMemory) < c.links.granted {
		return true
	}
	if c.LinkBytes.Add(bytesPerLink) > c.BufferBytes {
		c.LinkBytes.Add(-bytesPerLink)
		return false
	}
	c.links.granted++
	return true
}

func (c *cloner) editLedger(tx *catalog.Tx) *catalog.Node {
	if holder := tx.Node(c.holder); holder != nil && !c.links.hasLedger {
		c.links.hasLedger = true
		tx.Link(tx.Edit(c.holder), ledgerName, c.makeNode(tx, c.links.ledger, holder, syscall.S_IFDIR))
	}
	return tx.Edit(c.links.ledger)
}

func (c *cloner) freeLinks() {
	c.LinkBytes.Add(-int64(c.links.granted) * bytesPerLink)
	c.links.inMemory, c.links.granted = nil, 0
}

// dropLedger takes from the copies the names that they have in it.
func (c *cloner) dropLedger() (err error) {
	for after := uint64(0); err == nil && c.links.hasLedger; c.Pacer.Background() {
		if err := c.ctx.Err(); err != nil {
			return err
		}
		err = c.Room.Update(catalog.Editing(c.links.ledger, func(tx *catalog.Tx, ledger *catalog.Node) error {
			var entries []record.Entry
			entries, after = tx.SomeEntries(ledger.Ino, after, inosPerStep)
			for _, entry := range entries {
				if tx.Named(entry.Ino) != nil {
					tx.Unlink(ledger, entry.Name, tx.Edit(entry.Ino))
				}
			}
			if c.links.hasLedger = after != 0; after == 0 && tx.Named(c.holder) != nil {
				tx.Unlink(tx.Edit(c.holder), ledgerName, ledger)
			}
			return nil
		}))
	}
	return err
}
