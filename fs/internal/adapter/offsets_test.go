package adapter

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

const maxCookie = 1<<62 + 2

// crowdedCookie falls in one of a few buckets, the first and the last among them, and often at an edge.
func crowdedCookie(random *rand.Rand) uint64 {
	bucket := []uint64{0, 1, 2, 3, 1000, 1001, maxCookie/bucketCookies - 1, maxCookie / bucketCookies}[random.IntN(8)]
	within := []uint64{0, bucketCookies - 1, random.Uint64N(bucketCookies)}[random.IntN(3)]
	return min(max(bucket*bucketCookies+within, lastDotCookie+1), maxCookie)
}

func TestListingByOffsetsLosesAndRepeatsNothing(t *testing.T) {
	for seed := range uint64(500) {
		random := rand.New(rand.NewPCG(seed, 0))
		dir := []uint64{1, 2}
		add := func() {
			cookie := crowdedCookie(random)
			if at, found := slices.BinarySearch(dir, cookie); !found {
				dir = slices.Insert(dir, at, cookie)
			}
		}
		for range 20 {
			add()
		}
		var o offsets
		var listed []uint64
		throughout := slices.Clone(dir)
		for offset := uint64(0); ; {
			at, _ := slices.BinarySearch(dir, o.cookie(1, offset)+1)
			if at == len(dir) {
				break
			}
			if len(listed) > 0 && dir[at] <= listed[len(listed)-1] {
				t.Fatalf("seed %d: the listing goes back to %d", seed, dir[at])
			}
			listed, offset = append(listed, dir[at]), o.after(1, dir[at], append(slices.Clone(dir), 0)[at+1])
			// The first buckets have few tickets below them.
			if offset >= math.MaxInt32 && dir[at] >= 1000*bucketCookies {
				t.Fatalf("seed %d: the offset %d is too large", seed, offset)
			}
			if resumed := new(offsets).cookie(1, offset); at+1 < len(dir) && resumed >= dir[at+1] {
				t.Fatalf("seed %d: a later mount would skip %d", seed, dir[at+1])
			}
			add()
			gone := dir[2+random.IntN(len(dir)-2)]
			isGone := func(cookie uint64) bool { return cookie == gone }
			dir, throughout = slices.DeleteFunc(dir, isGone), slices.DeleteFunc(throughout, isGone)
		}
		for _, cookie := range throughout {
			if !slices.Contains(listed, cookie) {
				t.Fatalf("seed %d: %d is lost", seed, cookie)
			}
		}
	}
}

func TestOffsetsStayExactWhenTicketsRunOut(t *testing.T) {
	var o offsets
	for dir := range uint64(maxTickets + 10) {
		cookie := (dir+5)*bucketCookies + 7
		if offset := o.after(dir, cookie, cookie+1); o.cookie(dir, offset) != cookie || (offset < firstWhole) != (dir < maxTickets) {
			t.Fatalf("cookie %d gets the offset %d", cookie, offset)
		}
	}
}
