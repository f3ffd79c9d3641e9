package catalog

import (
	"syscall"

	"bczfs/store/internal/refusal"
)

// MaxStoreBytes limits the sum of the sizes of all files. Sparse ones could otherwise overflow it, and those of directories and quotas.
const MaxStoreBytes = 1 << 60

var errStoreTooLarge = refusal.New(syscall.EFBIG, "the sizes of the store's files would add up to more than 1 EiB; delete or shorten sparse files")

func admitSizes(sum, growth int64) error {
	if growth > 0 && uint64(sum+growth) > MaxStoreBytes {
		return errStoreTooLarge
	}
	return nil
}

// CheckSizes refuses to lengthen a file to end if the sizes that the index has leave no room for that.
func (c *Catalog) CheckSizes(ino uint64, end int64) error {
	if admitSizes(c.sumOfSizes.Load(), end) == nil {
		return nil
	}
	return c.ViewNode(ino, func(_ *Tx, file *Node) error { return admitSizes(c.sumOfSizes.Load(), end-file.Size) })
}
