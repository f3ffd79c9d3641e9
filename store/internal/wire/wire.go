// Package wire reads and writes the varint fields that index records are made of.
package wire

import (
	"encoding/binary"
	"errors"
	"math"
)

// ErrMalformed reports a record that is cut short, too long or out of range.
var ErrMalformed = errors.New("malformed record")

// Writer appends fields to itself.
type Writer []byte

func (w *Writer) Uint(v uint64) { *w = binary.AppendUvarint(*w, v) }

// Size writes a number that is never negative.
func (w *Writer) Size(v int64) { w.Uint(uint64(v)) }

func (w *Writer) Int(v int64) { *w = binary.AppendVarint(*w, v) }

func (w *Writer) Fixed64(v uint64) { *w = binary.LittleEndian.AppendUint64(*w, v) }

// Text writes a length and then the bytes.
func (w *Writer) Text(s string) {
	w.Uint(uint64(len(s)))
	*w = append(*w, s...)
}

// Reader takes fields off a record. After a failure every field reads as zero.
type Reader struct {
	rest   []byte
	failed bool
}

func NewReader(record []byte) Reader { return Reader{rest: record} }

// Fail marks the record as malformed.
func (r *Reader) Fail() { r.rest, r.failed = nil, true }

func (r *Reader) Uint() uint64 {
	if len(r.rest) > 0 && r.rest[0] < 0x80 {
		v := r.rest[0]
		r.rest = r.rest[1:]
		return uint64(v)
	}
	v, n := binary.Uvarint(r.rest)
	if n <= 0 {
		r.Fail()
		return 0
	}
	r.rest = r.rest[n:]
	return v
}

// UpTo reads a number that may not exceed limit.
func (r *Reader) UpTo(limit uint64) uint64 {
	v := r.Uint()
	if v > limit {
		r.Fail()
		return 0
	}
	return v
}

func (r *Reader) Uint32() uint32 { return uint32(r.UpTo(math.MaxUint32)) }

func (r *Reader) Size() int64 { return int64(r.UpTo(math.MaxInt64)) }

// Count reads the length of a list, which cannot exceed the bytes left.
func (r *Reader) Count() int { return int(r.UpTo(uint64(len(r.rest)))) }

func (r *Reader) Int() int64 {
	zigzag := r.Uint()
	return int64(zigzag>>1) ^ -int64(zigzag&1)
}

func (r *Reader) Fixed64() uint64 {
	if field := r.Bytes(8); field != nil {
		return binary.LittleEndian.Uint64(field)
	}
	return 0
}

// Bytes returns the next n bytes without copying them.
func (r *Reader) Bytes(n int) []byte {
	if n > len(r.rest) {
		r.Fail()
		return nil
	}
	field := r.rest[:n:n]
	r.rest = r.rest[n:]
	return field
}

func (r *Reader) Text() string { return string(r.Bytes(r.Count())) }

// Rest takes all that is left.
func (r *Reader) Rest() []byte { return r.Bytes(len(r.rest)) }

// More reports whether any bytes are left.
func (r *Reader) More() bool { return len(r.rest) > 0 }

func (r *Reader) Failed() bool { return r.failed }

// Finish returns an error unless the record was read exactly to its end.
func (r *Reader) Finish() error {
	if r.failed || r.More() {
		return ErrMalformed
	}
	return nil
}
