package store

import (
	"bytes"
	"testing"
)

func TestScanDecodesEachExtentOnce(t *testing.T) {
	const size, step = 12 << 20, 32 << 10
	f := newFixture(t)
	data := bytes.Repeat(prose(1, 1<<20), size>>20)
	ino := f.put("file", data)
	f.reopen()
	into := make([]byte, step)
	for i := range size / step {
		// Past the start, reads arrive in reverse within groups of eight.
		if i >= 16 {
			i ^= 7
		}
		_, err := f.Read(ino, int64(i*step), into)
		if f.must(err); !bytes.Equal(into, data[i*step:][:step]) {
			t.Fatalf("read %d has other bytes", i)
		}
		f.background.Wait()
	}
	if decoded := f.stats(".").Policies[0].Decodes.Bytes; decoded != size {
		t.Errorf("decoded %d bytes of %d", decoded, size)
	}
	if held := f.reader.Cache.Stats().Bytes; held > 1<<20 {
		t.Errorf("the scan left %d bytes in the cache", held)
	}
}
