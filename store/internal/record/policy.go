package record

import "iter"

// PoliciesOf yields the policies besides the default that an inode keeps in use:
// its own, and each that some of its data is under. One that is both comes twice.
func PoliciesOf(inode *Inode) iter.Seq[PolicyID] {
	return func(yield func(PolicyID) bool) {
		if inode.Policy > DefaultPolicy && !yield(inode.Policy) {
			return
		}
		for _, part := range inode.Usage.ByTag {
			if part.Tag > DefaultPolicy && part.Tag != Quick && !yield(part.Tag) {
				return
			}
		}
	}
}
