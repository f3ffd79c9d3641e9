// Package pool recycles large byte buffers: fresh ones cost more to zero and
// fault in than an extent costs to decode.
package pool

import (
	"math/bits"
	"sync"

	"bczfs/store/internal/memory"
)

const (
	smallest = 4 << 10
	// Four sizes between powers of two waste at most a fifth of a buffer.
	stepBits = 2
)

var classes [64 << stepBits]sync.Pool

// classOf returns the smallest class that holds n bytes, and its capacity.
func classOf(n int) (class, capacity int) {
	shift := bits.Len(uint(n-1)) - 1 - stepBits
	steps := (n-1)>>shift + 1
	return shift<<stepBits + steps, steps << shift
}

// Capacity returns the memory that Get takes for n bytes.
func Capacity(n int) int {
	if n < smallest {
		return n
	}
	_, capacity := classOf(n)
	return capacity
}

// Get returns n bytes with arbitrary contents.
func Get(n int) []byte {
	if n < smallest {
		return make([]byte, n)
	}
	class, capacity := classOf(n)
	if buffer, ok := classes[class].Get().(*[]byte); ok {
		return (*buffer)[:n]
	}
	memory.Prepare(int64(capacity))
	return make([]byte, n, capacity)
}

// Put takes back a buffer that nothing refers to any more.
func Put(buffer []byte) {
	if cap(buffer) < smallest {
		return
	}
	if class, capacity := classOf(cap(buffer)); capacity == cap(buffer) {
		classes[class].Put(&buffer)
	}
}
