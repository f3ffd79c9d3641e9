package store

import (
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
)

// DirEntry is a name in a directory.
type DirEntry struct {
	Name string
	// Cookie resumes a listing after this entry, whatever has changed meanwhile.
	Cookie uint64
	Attr   Attr
}

// ReadDir returns up to limit entries that follow a cookie, 0 for the start. The first two are "." and "..".
func (s *Store) ReadDir(dir, cookie uint64, limit int) (entries []DirEntry, err error) {
	err = s.view(dir, func(tx *catalog.Tx, node *catalog.Node) error {
		if _, err := liveDir(node); err != nil {
			return err
		}
		add := func(name string, ino, entryCookie uint64) bool {
			if len(entries) < limit && entryCookie > cookie {
				if named := tx.Named(ino); named != nil {
					entries = append(entries, DirEntry{name, entryCookie, s.attrOf(named)})
				}
			}
			return len(entries) < limit
		}
		add(".", dir, record.FirstCookie-2)
		add("..", max(node.Home(), Root), record.FirstCookie-1)
		for entry := range tx.Entries(dir, cookie) {
			if !add(entry.Name, entry.Ino, entry.Cookie) {
				break
			}
		}
		return nil
	})
	return entries, err
}
