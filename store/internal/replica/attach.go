package replica

import (
	"context"
	"errors"
	"fmt"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/fetch"
	"bczfs/store/internal/record"
)

// attach makes a store that had no remote the writer of a prefix that has no state.
func (r *Replica) attach(ctx context.Context) error {
	// The commit also keeps programs out that know only format 1, and would miss what is evicted.
	if err := r.save(r.progress); err != nil {
		return err
	}
	r.link.Writer = newID()
	if err := r.saveLink(); err != nil {
		return err
	}
	err := r.claim(ctx, r.client)
	if errors.Is(err, ErrOutOfDate) {
		err = fmt.Errorf("%w: it has just claimed %s; name an empty prefix", ErrHeld, r.client.Location())
		return errors.Join(err, remove(r.dir, linkName))
	}
	return err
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
	return fetch.Clear(dir)
}
