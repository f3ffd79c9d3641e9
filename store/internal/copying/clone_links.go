package copying

import (
	"context"
	"strconv"
	"syscall"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
)

// A clone must find the copy of an inode again at each of the inode's further names. It keeps their numbers in memory
// while the store's clones have room for that. Beyond it, the copy gets one more name until the end: its source's
// number, in a ledger. Those are directories in the holder, so a failure or a crash leaves nothing else to delete.

const (
	// bytesPerLink is the most that an element of a map of two numbers takes.
	bytesPerLink = 40
	// A ledger is for so many neighbouring numbers. With one for all, each name would go to a random place in the index.
	inosPerLedger = 1 << 10
)

// links has the copies of the inodes that have names yet to come.
type links struct {
	inMemory map[uint64]uint64
	// granted is how many of those there is room for. A map does not shrink, so it never falls.
	granted    int
	hasLedgers bool
}

func ledgerName(source uint64) string { return strconv.FormatUint(source/inosPerLedger, 10) }

func ledgerEntry(source uint64) string { return strconv.FormatUint(source%inosPerLedger, 10) }

// copyOf returns the copy that an inode has already, or 0.
func (c *cloner) copyOf(tx *catalog.Tx, source *catalog.Node) uint64 {
	if ino := c.links.inMemory[source.Ino]; ino != 0 || !c.links.hasLedgers || source.Names() == 1 {
		return ino
	}
	if ledger := tx.Lookup(c.holder, ledgerName(source.Ino)); ledger != 0 {
		return tx.Lookup(ledger, ledgerEntry(source.Ino))
	}
	return 0
}

// noteName follows each name that an edited copy gets.
func (c *cloner) noteName(tx *catalog.Tx, source, node *catalog.Node) {
	switch l := &c.links; {
	case source.Names() == 1:
	case node.Names() == 1 && c.grantLink():
		l.inMemory[source.Ino] = node.Ino
	case node.Names() == 1:
		if ledger := c.editLedger(tx, source.Ino); ledger != nil {
			tx.Link(ledger, ledgerEntry(source.Ino), node)
		}
	case l.inMemory[source.Ino] != 0 && node.Names() == source.Names():
		delete(l.inMemory, source.Ino)
	case l.inMemory[source.Ino] == 0 && node.Names() > source.Names():
		if ledger := c.editLedger(tx, source.Ino); ledger != nil {
			tx.Unlink(ledger, ledgerEntry(source.Ino), node)
		}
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

// editLedger returns the one for an inode, which it makes if need be, or nil if the transaction has failed.
func (c *cloner) editLedger(tx *catalog.Tx, source uint64) *catalog.Node {
	if ino := tx.Lookup(c.holder, ledgerName(source)); ino != 0 && tx.Named(ino) != nil {
		return tx.Edit(ino)
	}
	holder := tx.Edit(c.holder)
	if tx.Err() != nil {
		return nil
	}
	ledger := c.makeNode(tx, c.spare, holder, syscall.S_IFDIR)
	c.spare, c.links.hasLedgers = c.spare+1, true
	tx.Link(holder, ledgerName(source), ledger)
	return ledger
}

func (c *cloner) freeLinks() {
	c.LinkBytes.Add(-int64(c.links.granted) * bytesPerLink)
	c.links.inMemory, c.links.granted = nil, 0
}

// dropLedgers takes from the copies the names that they have in those.
func (c *cloner) dropLedgers() (err error) {
	for after, more := uint64(0), c.links.hasLedgers; more && err == nil; more = after != 0 {
		var ledgers []record.Entry
		err = c.Catalog.View(func(tx *catalog.Tx) error {
			ledgers, after = tx.SomeEntries(c.holder, after, entriesAtOnce)
			return nil
		})
		inOrderOfInodes(ledgers)
		for _, ledger := range ledgers {
			if err == nil && ledger.Name != hiddenName {
				err = c.dropLedger(ledger)
			}
		}
	}
	return err
}

func (c *cloner) dropLedger(at record.Entry) error {
	var entries []record.Entry
	err := c.Catalog.EachEntry(context.Background(), at.Ino, func(_ *catalog.Tx, entry record.Entry) bool {
		entries = append(entries, entry)
		return true
	})
	inOrderOfInodes(entries)
	for done := false; !done && err == nil; c.Pacer.Background() {
		if err := c.ctx.Err(); err != nil {
			return err
		}
		err = c.Room.Update(catalog.Editing(at.Ino, func(tx *catalog.Tx, ledger *catalog.Node) error {
			for ; len(entries) > 0 && !tx.Spent() && tx.Named(entries[0].Ino) != nil; entries = entries[1:] {
				tx.Unlink(ledger, entries[0].Name, tx.Edit(entries[0].Ino))
			}
			if done = len(entries) == 0; done && tx.Named(c.holder) != nil {
				tx.Unlink(tx.Edit(c.holder), at.Name, ledger)
			}
			return nil
		}))
	}
	return err
}
