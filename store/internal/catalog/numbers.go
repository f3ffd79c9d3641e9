package catalog

// SkipInodeNumbers makes NewNode pass over count numbers.
func (tx *Tx) SkipInodeNumbers(count uint64) { tx.editCounters().NextIno += count }
