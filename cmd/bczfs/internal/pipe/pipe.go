// Package pipe connects the IN and OUT of a command line to a transformation.
package pipe

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"golang.org/x/term"

	"bczfs/cmd/bczfs/internal/outfile"
	"bczfs/cmd/bczfs/internal/progress"
)

// Standard is the name of standard input or output.
const Standard = "-"

// Name returns what to call an input in a message.
func Name(in string) string {
	if in == Standard {
		return "standard input"
	}
	return in
}

// IsTerminal reports whether an output is a terminal.
func IsTerminal(out string, stdout io.Writer) bool {
	file, ok := stdout.(*os.File)
	return out == Standard && ok && term.IsTerminal(int(file.Fd()))
}

// Job names the two ends.
type Job struct {
	In, Out string
	Stdin   io.Reader
	Stdout  io.Writer
	Label   string // of the progress bar
	Replace bool   // Out may exist
}

// Sizes counts the bytes at the two ends.
type Sizes struct{ Read, Written int64 }

// Run opens both ends and calls transform. If that fails, a named output is
// left as it was.
func (j Job) Run(ctx context.Context, transform func(dst io.Writer, src *Input) error) (Sizes, error) {
	src := &Input{Size: -1, ctx: ctx, src: j.Stdin, bar: progress.New(j.Label)}
	defer src.bar.Clear()
	if j.In != Standard {
		file, err := os.Open(j.In)
		if err != nil {
			return Sizes{}, err
		}
		defer file.Close()
		src.src = file
	}
	mode, err := j.inspect(src)
	if err != nil {
		return Sizes{}, err
	}

	dst := &counter{dst: j.Stdout}
	if j.Out == Standard {
		err = transform(dst, src)
	} else {
		err = outfile.Write(j.Out, outfile.Options{Replace: j.Replace, Mode: mode}, func(file io.Writer) error {
			dst.dst = file
			return transform(dst, src)
		})
	}
	if errors.Is(err, fs.ErrExist) {
		err = fmt.Errorf("%s exists; choose another name, or replace it with --force", j.Out)
	}
	return Sizes{src.read, dst.written}, err
}

// inspect refuses an input that cannot be used, notes its size if it has one,
// and returns the mode for the output, so that a private file stays private.
func (j Job) inspect(src *Input) (fs.FileMode, error) {
	const anyone = 0o666
	file, ok := src.src.(*os.File)
	if !ok {
		return anyone, nil
	}
	info, err := file.Stat()
	switch {
	case err != nil:
		return 0, err
	case info.IsDir():
		return 0, fmt.Errorf("%s is a directory; pack it first, as in: tar -c DIR | bczfs compress - OUT", Name(j.In))
	case !info.Mode().IsRegular():
		return anyone, nil
	}
	out, err := os.Stat(j.Out)
	if stdout, ok := j.Stdout.(*os.File); ok && j.Out == Standard {
		out, err = stdout.Stat()
	}
	if err == nil && os.SameFile(info, out) {
		return 0, fmt.Errorf("%s is both the input and the output; choose another name", Name(j.In))
	}
	src.Size = info.Size()
	return info.Mode().Perm(), nil
}

// Input reads with a progress bar, and stops when its context ends.
type Input struct {
	Size int64 // -1 for a stream

	ctx  context.Context
	src  io.Reader
	bar  *progress.Bar
	read int64
	buf  []byte
}

// Read implements io.Reader.
func (in *Input) Read(p []byte) (count int, err error) {
	if err := in.ctx.Err(); err != nil {
		return 0, err
	}
	if in.Size < 0 {
		return in.readStream(p)
	}
	count, err = in.src.Read(p)
	in.read += int64(count)
	in.bar.Set(in.read, in.Size)
	return count, err
}

// readStream gives up on a pipe or a terminal that stays silent after an
// interrupt. The read that it leaves behind has a buffer of its own.
func (in *Input) readStream(p []byte) (int, error) {
	if len(in.buf) < len(p) {
		in.buf = make([]byte, len(p))
	}
	var count int
	buf, done := in.buf[:len(p)], make(chan error, 1)
	go func() {
		var err error
		count, err = in.src.Read(buf)
		done <- err
	}()
	select {
	case <-in.ctx.Done():
		return 0, in.ctx.Err()
	case err := <-done:
		in.read += int64(count)
		// The same interrupt may have ended the writer, which looks like EOF.
		return copy(p, buf[:count]), cmp.Or(in.ctx.Err(), err)
	}
}

type counter struct {
	dst     io.Writer
	written int64
}

func (c *counter) Write(p []byte) (int, error) {
	count, err := c.dst.Write(p)
	c.written += int64(count)
	return count, err
}

// Copy is io.Copy with a buffer large enough for the codec's speed.
func Copy(dst io.Writer, src io.Reader) error {
	_, err := io.CopyBuffer(dst, src, make([]byte, 1<<20))
	return err
}
