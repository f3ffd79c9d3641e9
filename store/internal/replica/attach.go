package replica

import (
	"context"
	"errors"
	"fmt"

	"bczfs/store/internal/catalog"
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

// forgetBucket deletes all records of a bucket, which a detaching that was cut short may have left.
func (r *Replica) forgetBucket() error {
	for _, table := range [...]record.Table{record.ObjectTable, record.LedgerTable} {
		for more := true; more; {
			err := r.Catalog.Update(func(tx *catalog.Tx) error {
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
	return errors.Join(fetch.Clear(r.dir), r.Commit())
}
