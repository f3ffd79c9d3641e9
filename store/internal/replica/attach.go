package replica

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/fetch"
	"bczfs/store/internal/record"
)

// attach makes a store that had no remote the writer of a prefix that has no state. If that fails, it is still a local store.
func (w *Writer) attach(ctx context.Context) error {
	w.link.Writer, w.progress.auditAt = newID(), time.Now().Add(auditInterval)
	// The claim's commit also keeps programs out that know only format 1, and would miss what is evicted.
	switch err := w.claim(ctx, w.client); {
	case errors.Is(err, ErrOutOfDate):
		return fmt.Errorf("%w: it has just claimed %s; name an empty prefix", ErrHeld, w.client.Location())
	case err != nil:
		return err
	}
	if w.noteVersioning(ctx); w.config.Keys() == nil {
		w.announce(slog.LevelInfo, "the store is not encrypted, so whoever can read the bucket can read its files; bczfs encrypt makes an encrypted copy, and --encrypt a new store")
	}
	return w.saveLink()
}

// Forget deletes all records of a bucket from a DATA that has no link to one. A detaching that was cut short leaves
// them, and so does deleting the link. They would be wrong after the first change.
func Forget(dir disk.Dir, records *catalog.Catalog) error {
	for _, table := range [...]record.Table{record.ObjectTable, record.LedgerTable} {
		for more := true; more; {
			err := records.Update(func(tx *catalog.Tx) error {
				var keys []string
				for key := range tx.Scan(record.In(table).String(), record.In(table+1).String()) {
					if keys = append(keys, key); tx.Spent() {
						break
					}
				}
				for _, key := range keys {
					tx.Delete(key)
				}
				more = len(keys) > 0
				return nil
			})
			if err != nil {
				return err
			}
		}
	}
	return errors.Join(fetch.Clear(dir), forgetLinkCopy(dir))
}
