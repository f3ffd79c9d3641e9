package adapter

import "sync"

// A store's cookies have 62 bits, and a 32-bit program fails on a directory offset of over 31. The kernel
// serves all programs from one cached listing, so all get short offsets. An offset need only say where
// to resume, and there are four kinds:
//
//   - The start, "." and ".." keep their cookies.
//   - Cookies fall in nearly 2^30 buckets. The last entry in a bucket, which is almost every entry, gets
//     the bucket's number. Resuming after the bucket can skip only names that were made since.
//   - Any other entry gets a ticket, which stands for its cookie for as long as the mount lasts.
//   - When tickets run out it gets its whole cookie, which only 32-bit programs cannot take.
const (
	lastDotCookie = 2
	bucketCookies = 1<<32 + 64
	firstBucket   = lastDotCookie + 1
	firstTicket   = 1 << 30
	firstWhole    = 1 << 31
	// A directory of n entries needs about n²/2^31 tickets, so these do for one of ten million.
	maxTickets = 1 << 16
)

// offsets turns cookies into directory offsets and back.
type offsets struct {
	mu      sync.Mutex
	cookies map[ticket]uint64
}

type ticket struct{ dir, offset uint64 }

// after returns the offset that resumes after an entry. next is the cookie of the entry that follows, or 0.
func (o *offsets) after(dir, cookie, next uint64) uint64 {
	bucket := cookie / bucketCookies
	switch {
	case cookie <= lastDotCookie:
		return cookie
	case next == 0 || next/bucketCookies != bucket:
		return firstBucket + bucket
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.cookies == nil {
		o.cookies = map[ticket]uint64{}
	}
	for t := (ticket{dir, firstTicket + bucket}); t.offset >= firstTicket; t.offset-- {
		if o.cookies[t] == 0 && len(o.cookies) < maxTickets {
			o.cookies[t] = cookie
		}
		if held := o.cookies[t]; held == cookie {
			return t.offset
		} else if held == 0 {
			break
		}
	}
	return firstWhole + cookie
}

// cookie returns the cookie that a listing from offset follows.
func (o *offsets) cookie(dir, offset uint64) uint64 {
	switch {
	case offset < firstBucket:
		return offset
	case offset < firstTicket:
		return (offset-firstBucket+1)*bucketCookies - 1
	case offset >= firstWhole:
		return offset - firstWhole
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if cookie, known := o.cookies[ticket{dir, offset}]; known {
		return cookie
	}
	// An NFS client may hold a ticket of an earlier mount. Its number is at or before its bucket, so nothing is skipped.
	return max((offset-firstTicket)*bucketCookies, firstBucket) - 1
}
