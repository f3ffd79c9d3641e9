package record

import (
	"math"

	"bczfs/store/internal/wire"
)

// Use is what a quota counts: the bytes of regular files, and names of any kind.
// The sparse files of an earlier format can add up to more than a number holds, so a sum wraps around and is compared as unsigned.
type Use struct{ Bytes, Files int64 }

// Plus returns the sum, or the difference if sign is -1.
func (u Use) Plus(other Use, sign int64) Use {
	return Use{u.Bytes + sign*other.Bytes, u.Files + sign*other.Files}
}

// Charged is the bytes of a regular file that a quota counts: its size, or more if room is reserved past its end.
func (n *Inode) Charged() int64 {
	if n.Reserved > 0 {
		return max(n.Size, n.GrantedEnd)
	}
	return n.Size
}

// UseOf returns what a directory holds itself, given the sums of the files that are at home in it. Those leave out what is reserved.
func UseOf(dir *Inode, folder Folder) Use {
	use := Use{Files: dir.Size}
	for _, tally := range folder {
		use.Bytes += tally.Logical
	}
	return use
}

// NoLimit is either part of a Quota's Limit that is not set.
const NoLimit = math.MaxInt64

func (n *Inode) HasQuota() bool { return n.Limit != Use{} }

// Quota repeats a live directory's limit, and has the use of all under it.
type Quota struct{ Limit, Used Use }

func QuotaKey(dir uint64) string { return In(QuotaTable).Number(dir).String() }

func (q Quota) Encode() []byte {
	var w wire.Writer
	for _, field := range [...]int64{q.Limit.Bytes, q.Limit.Files, q.Used.Bytes, q.Used.Files} {
		w.Size(field)
	}
	return w
}

func DecodeQuota(value []byte) (Quota, error) {
	r := wire.NewReader(value)
	q := Quota{Limit: Use{r.Size(), r.Size()}, Used: Use{int64(r.Uint()), int64(r.Uint())}}
	return q, r.Finish()
}
