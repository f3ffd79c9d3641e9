package parcel

import (
	"encoding/binary"
	"errors"
	"io"
	"time"
)

// Reader takes entries from a stream, which should be buffered.
type Reader struct {
	in io.Reader
	// A file's next run lies between next and size.
	next, size int64
	entries    int64
}

func NewReader(in io.Reader) *Reader { return &Reader{in: in} }

// Fill reads the data of the run that NextRun has returned, in as many parts as the caller likes.
func (r *Reader) Fill(into []byte) error {
	_, err := io.ReadFull(r.in, into)
	return cutShort(err)
}

func cutShort(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

func readFixed[T header | xattrHeader | runHeader](r *Reader) (fields T, err error) {
	err = binary.Read(r.in, binary.LittleEndian, &fields)
	return fields, cutShort(err)
}

// Next returns the next entry, or io.EOF or ErrAbandoned after the last.
func (r *Reader) Next() (*Entry, error) {
	h, err := readFixed[header](r)
	switch {
	case err != nil:
		return nil, err
	case h.Kind == end:
		return nil, io.EOF
	case h.Kind == abandon:
		return nil, ErrAbandoned
	case h.Kind < Inode || h.Kind > end || h.Size < 0 || max(h.AtimeNs, h.MtimeNs) >= 1e9 || max(h.PathBytes, h.TargetBytes) > MaxPathBytes || h.Xattrs > MaxXattrs:
		return nil, ErrMalformed
	}
	texts := make([]byte, h.PathBytes+h.TargetBytes)
	if err := r.Fill(texts); err != nil {
		return nil, err
	}
	r.entries++
	e := &Entry{
		Kind: h.Kind, Number: r.entries, Ask: h.Ask, Path: string(texts[:h.PathBytes]), Target: string(texts[h.PathBytes:]),
		Mode: h.Mode, UID: h.UID, GID: h.GID, Device: h.Device, Size: h.Size, Version: h.Version,
		Atime: time.Unix(h.Atime, int64(h.AtimeNs)), Mtime: time.Unix(h.Mtime, int64(h.MtimeNs)),
	}
	r.next, r.size = 0, e.Size
	for room := int64(MaxXattrBytes); len(e.Xattrs) < int(h.Xattrs); {
		lengths, err := readFixed[xattrHeader](r)
		if err != nil {
			return nil, err
		}
		if room -= int64(lengths.NameBytes) + int64(lengths.ValueBytes); room < 0 {
			return nil, ErrMalformed
		}
		both := make([]byte, lengths.NameBytes+lengths.ValueBytes)
		if err := r.Fill(both); err != nil {
			return nil, err
		}
		e.Xattrs = append(e.Xattrs, Xattr{string(both[:lengths.NameBytes]), both[lengths.NameBytes:]})
	}
	return e, nil
}

// NextRun returns where the next of a file's data belongs. The length is 0 after the last, perhaps with ErrAbandoned.
func (r *Reader) NextRun() (offset int64, length int, err error) {
	h, err := readFixed[runHeader](r)
	switch {
	case err != nil || h == runHeader{}:
		return 0, 0, err
	case h.Length == 0:
		return 0, 0, ErrAbandoned
	case h.Length > MaxRunBytes || h.Offset < r.next || h.Offset%BlockBytes != 0 || h.Offset > r.size-int64(h.Length):
		return 0, 0, ErrMalformed
	}
	r.next = h.Offset + int64(h.Length)
	return h.Offset, int(h.Length), nil
}
