package parcel

import (
	"bufio"
	"encoding/binary"
	"io"
)

// Writer sends entries. A failure to send sticks.
type Writer struct {
	out     *bufio.Writer
	answer  func() (int64, error)
	err     error
	entries int64
}

// NewWriter takes a function that waits for the next answer.
func NewWriter(out io.Writer, answer func() (int64, error)) *Writer {
	return &Writer{out: bufio.NewWriterSize(out, MaxRunBytes), answer: answer}
}

// Err returns the failure that has ended the stream, if any.
func (w *Writer) Err() error { return w.err }

func (w *Writer) write(data []byte) {
	if w.err == nil {
		_, w.err = w.out.Write(data)
	}
}

func writeFixed[T header | xattrHeader | runHeader](w *Writer, fields T) {
	encoded, _ := binary.Append(w.out.AvailableBuffer(), binary.LittleEndian, &fields) // All have a fixed size.
	w.write(encoded)
}

// Send sends an entry, and returns its answer, or 0 if it asks for none. Unless that is Unwanted, a regular file's runs and EndFile must follow.
func (w *Writer) Send(e *Entry) (answer int64, err error) {
	total := 0
	for _, xattr := range e.Xattrs {
		total += len(xattr.Name) + len(xattr.Value)
	}
	if max(len(e.Path), len(e.Target)) > MaxPathBytes || total > MaxXattrBytes || len(e.Xattrs) > MaxXattrs {
		return Unwanted, ErrTooLarge
	}
	w.entries++
	e.Number = w.entries
	writeFixed(w, header{
		Kind: e.Kind, Ask: e.Ask, Mode: e.Mode, UID: e.UID, GID: e.GID, Device: e.Device, Size: e.Size, Version: e.Version,
		Atime: e.Atime.Unix(), AtimeNs: uint32(e.Atime.Nanosecond()), Mtime: e.Mtime.Unix(), MtimeNs: uint32(e.Mtime.Nanosecond()),
		PathBytes: uint32(len(e.Path)), TargetBytes: uint32(len(e.Target)), Xattrs: uint32(len(e.Xattrs)),
	})
	w.write([]byte(e.Path + e.Target))
	for _, xattr := range e.Xattrs {
		writeFixed(w, xattrHeader{uint32(len(xattr.Name)), uint32(len(xattr.Value))})
		w.write(append([]byte(xattr.Name), xattr.Value...))
	}
	if e.Ask && w.flush() == nil {
		answer, w.err = w.answer()
	}
	return answer, w.err
}

// Run sends the next of a file's data.
func (w *Writer) Run(offset int64, data []byte) error {
	if len(data) > 0 {
		writeFixed(w, runHeader{offset, uint32(len(data))})
		w.write(data)
	}
	return w.err
}

// EndFile ends a file's data. One that is not whole is left out.
func (w *Writer) EndFile(whole bool) {
	if whole {
		writeFixed(w, runHeader{})
	} else {
		writeFixed(w, runHeader{Offset: -1})
	}
}

func (w *Writer) flush() error {
	if w.err == nil {
		w.err = w.out.Flush()
	}
	return w.err
}

// Close ends the stream.
func (w *Writer) Close() error {
	writeFixed(w, header{Kind: end})
	return w.flush()
}

// Abandon ends a stream that a later one is to complete.
func (w *Writer) Abandon() error {
	writeFixed(w, header{Kind: abandon})
	return w.flush()
}
