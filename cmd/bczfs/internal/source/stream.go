package source

import (
	"archive/tar"
	"bufio"
	"bytes"
	"compress/bzip2"
	"errors"
	"io"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
)

const (
	tarBlockBytes = 512
	// maxWindowBytes is that of zstd --long=31.
	maxWindowBytes = 1 << 31
)

// unpack looks at a stream's first bytes for how it is compressed.
func unpack(in *bufio.Reader) (io.ReadCloser, error) {
	start, err := in.Peek(tarBlockBytes)
	has := func(magic string) bool { return bytes.HasPrefix(start, []byte(magic)) }
	switch {
	case len(start) == 0 && errors.Is(err, io.EOF):
		return nil, BadArchive{errors.New("it is empty")}
	case err != nil && !errors.Is(err, io.EOF):
		return nil, err
	case isHeader(start):
	case has("\x1f\x8b"):
		member, err := gzip.NewReader(in)
		return gzipMembers{member, in}, err
	// The second is a frame to skip, with which pzstd starts.
	case has("\x28\xb5\x2f\xfd"), has("\x50\x2a\x4d\x18"):
		// The library takes padding that is shorter than a magic number for a frame that is cut short.
		decoder, err := zstd.NewReader(io.MultiReader(in, bytes.NewReader(zeros[:4])), zstd.WithDecoderMaxWindow(maxWindowBytes))
		if err != nil {
			return nil, err
		}
		return decoder.IOReadCloser(), nil
	case has("BZh"):
		return io.NopCloser(bzip2.NewReader(in)), nil
	case has("\xfd7zXZ"):
		return nil, BadArchive{errors.New("it is compressed with xz; run xz -dc ARCHIVE | bczfs import - DEST")}
	}
	return io.NopCloser(in), nil
}

// isHeader also holds for a block that announces a longer header.
func isHeader(block []byte) bool {
	_, err := tar.NewReader(bytes.NewReader(block)).Next()
	return len(block) == tarBlockBytes && !errors.Is(err, tar.ErrHeader)
}

// gzipMembers ends where padding begins, however little there is. The library would take that for a header that is cut short.
type gzipMembers struct {
	*gzip.Reader
	in *bufio.Reader
}

func (g gzipMembers) Read(into []byte) (int, error) {
	g.Multistream(false)
	n, err := g.Reader.Read(into)
	if errors.Is(err, io.EOF) {
		if next, _ := g.in.Peek(1); len(next) > 0 && next[0] != 0 {
			err = g.Reset(g.in)
		}
	}
	return n, err
}

// unended has no end. An archive marks its own with blocks of zeros, but the library also accepts one that just stops after a member.
type unended struct{ io.Reader }

func (u unended) Read(into []byte) (int, error) {
	n, err := u.Reader.Read(into)
	if errors.Is(err, io.EOF) {
		if err = nil; n == 0 {
			err = errCutShort
		}
	}
	return n, err
}

// readToEnd reads what follows an archive, since the checksum comes last and a program that writes to a pipe wants all of it read.
func readToEnd(in io.Reader) (err error) {
	block := make([]byte, tarBlockBytes)
	for padding := true; err == nil; {
		if _, err = io.ReadFull(unended{in}, block); err == nil && padding && !bytes.Equal(block, zeros[:tarBlockBytes]) {
			if padding = false; isHeader(block) {
				return errJoined
			}
		}
	}
	// Tapes and bsdtar pad the compressed stream too.
	for _, end := range []error{errCutShort, gzip.ErrHeader, zstd.ErrMagicMismatch, bzip2.StructuralError("bad magic value in continuation file")} {
		if errors.Is(err, end) {
			return nil
		}
	}
	return err
}
