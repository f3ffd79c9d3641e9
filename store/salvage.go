package store

import (
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
)

// readDirPastDamage is ReadDir without "." and "..". An entry whose inode is lost is reported, and has no attributes.
func (s *Store) readDirPastDamage(dir, cookie uint64, lost func(name string, cause error)) ([]DirEntry, error) {
	var found []record.Entry
	err := s.catalog.View(func(tx *catalog.Tx) error {
		for entry := range tx.Entries(dir, cookie) {
			if found = append(found, entry); len(found) == 1024 {
				break
			}
		}
		return nil
	})
	entries := make([]DirEntry, len(found))
	for i, entry := range found {
		attr, err := s.Attr(entry.Ino)
		if err != nil {
			lost(entry.Name, err)
		}
		entries[i] = DirEntry{entry.Name, entry.Cookie, attr}
	}
	return entries, err
}

// dataRuns returns a file's slices, and how many bytes more its inode says it has.
func (s *Store) dataRuns(ino uint64) (runs []record.Slice, missing int64, err error) {
	err = s.view(ino, func(tx *catalog.Tx, file *catalog.Node) error {
		runs, missing = tx.Clipped(ino, 0, file.Size), file.Usage.DataBytes()
		for _, run := range runs {
			missing -= run.Length
		}
		return nil
	})
	return runs, max(missing, 0), err
}
