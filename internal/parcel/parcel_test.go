package parcel

import (
	"bytes"
	"errors"
	"io"
	"reflect"
	"testing"
	"time"
)

var sample = Entry{
	Kind: Inode, Path: "a/\xff", Mode: 0o100644, UID: 1, GID: 2, Size: 3 * BlockBytes, Version: 9,
	Atime: time.Unix(-5, 7), Mtime: time.Unix(1<<40, 999_999_999), Xattrs: []Xattr{{"user.empty", []byte{}}, {"user.a", []byte("b")}},
}

func streamWithRunsAt(t testing.TB, offsets ...int64) []byte {
	var stream bytes.Buffer
	w := NewWriter(&stream, nil)
	_, err := w.Send(&sample)
	for _, offset := range offsets {
		err = errors.Join(err, w.Run(offset, []byte("data")))
	}
	w.EndFile(true)
	if err := errors.Join(err, w.Close()); err != nil {
		t.Fatal(err)
	}
	return stream.Bytes()
}

// readAll takes each entry for a file.
func readAll(t testing.TB, stream []byte) (entries []Entry, err error) {
	for r := NewReader(bytes.NewReader(stream)); ; {
		e, err := r.Next()
		if err != nil {
			return entries, err
		}
		entries = append(entries, *e)
		for end := int64(0); ; {
			offset, length, err := r.NextRun()
			if err == nil {
				err = r.Fill(make([]byte, length))
			}
			if err != nil {
				return entries, err
			}
			if length == 0 {
				break
			}
			if offset < end || offset+int64(length) > e.Size || length > MaxRunBytes {
				t.Fatalf("a file of %d bytes got %d at %d, after data up to %d", e.Size, length, offset, end)
			}
			end = offset + int64(length)
		}
	}
}

func TestOnlyAWholeAndOrderlyStreamEnds(t *testing.T) {
	stream := streamWithRunsAt(t, 0, 2*BlockBytes)
	if entries, err := readAll(t, stream); !errors.Is(err, io.EOF) || !reflect.DeepEqual(entries, []Entry{sample}) {
		t.Errorf("got %+v and %v", entries, err)
	}
	for length := range stream {
		if _, err := readAll(t, stream[:length]); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Fatalf("the first %d bytes gave %v", length, err)
		}
	}
	for _, offsets := range [][]int64{{1}, {-BlockBytes}, {3 * BlockBytes}, {BlockBytes, 0}, {0, 0}} {
		if _, err := readAll(t, streamWithRunsAt(t, offsets...)); !errors.Is(err, ErrMalformed) {
			t.Errorf("runs at %d gave %v", offsets, err)
		}
	}
}

func FuzzReader(f *testing.F) {
	f.Add(streamWithRunsAt(f, 0, 2*BlockBytes))
	f.Fuzz(func(t *testing.T, stream []byte) {
		entries, _ := readAll(t, stream)
		for _, e := range entries {
			e.Ask = false
			if _, err := NewWriter(io.Discard, nil).Send(&e); err != nil {
				t.Fatalf("the reader took an entry that is past the limits: %v", err)
			}
		}
	})
}
