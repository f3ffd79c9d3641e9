package memory

import (
	"bytes"
	"os"
	"strconv"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// One access can map this much: the kernel maps a whole folio at a time.
const maxFaultBytes = 2 << 20

// Mapping keeps the resident part of a mapped file small. Its pages stay in the kernel's cache.
type Mapping struct {
	Limit int64

	// unchecked counts down the accesses that cannot have reached the limit.
	unchecked atomic.Int64
	mu        sync.Mutex
	// floor is what the process had mapped without this file's pages.
	floor int64
}

// Touch notes an access to the length bytes that are mapped at start, and stay so during the call.
func (m *Mapping) Touch(start uintptr, length int64) {
	if m.Limit == 0 || length <= m.Limit || m.unchecked.Add(-1) > 0 || !m.mu.TryLock() {
		return
	}
	defer m.mu.Unlock()
	room := m.Limit - (mappedBytes() - m.floor)
	if room <= 0 || m.floor == 0 {
		_, _, _ = unix.Syscall(unix.SYS_MADVISE, start, uintptr(length), unix.MADV_DONTNEED) // It is only advice.
		m.floor, room = mappedBytes(), m.Limit
	}
	m.unchecked.Store(max(room/maxFaultBytes, 4))
}

var statm = sync.OnceValue(func() *os.File {
	file, _ := os.Open("/proc/self/statm") // Reading a nil file fails, which gives 0.
	return file
})

// mappedBytes returns the resident bytes of all files that the process has mapped.
func mappedBytes() int64 {
	var text [128]byte
	n, _ := statm().ReadAt(text[:], 0)
	fields := bytes.Fields(text[:n])
	if len(fields) < 3 {
		return 0
	}
	pages, _ := strconv.ParseInt(string(fields[2]), 10, 64)
	return pages * int64(os.Getpagesize())
}
