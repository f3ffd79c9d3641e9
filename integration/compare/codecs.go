package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/klauspost/compress/snappy"
	"github.com/klauspost/compress/zlib"

	"bczfs/bicrit"
)

// loopTime is how long a speed is averaged over, as in the C tools' benchmarks.
const loopTime = time.Second

// goCodec is a codec in this process.
type goCodec struct {
	name   string
	encode func(dst, src []byte) ([]byte, error)
	decode func(dst, src []byte) error
}

func (in *input) ours() []contender {
	e := bicrit.NewEncoder(bicrit.Options{})
	all := []contender{in.inProcess(goCodec{"bicrit greedy", func(dst, src []byte) ([]byte, error) {
		block, _, err := e.Greedy(dst, src)
		return block, err
	}, bicrit.Decode})}
	for _, level := range []float64{0, 0.1, 0.15, 0.2, 0.4, 0.6, 0.8, 1} {
		all = append(all, in.inProcess(goCodec{fmt.Sprint("bicrit level ", level), func(dst, src []byte) ([]byte, error) {
			block, report, err := e.Optimal(context.Background(), dst, src, bicrit.Level(level))
			if err == nil && report.Predicted > report.Bound {
				err = fmt.Errorf("level %v is over its bound: %+v", level, report)
			}
			return block, err
		}, bicrit.Decode}))
	}
	return all
}

func (in *input) rivals() []contender {
	return []contender{
		in.inProcess(snappyCodec()),
		in.selfTimed("lz4", 1), in.selfTimed("lz4", 12),
		in.inProcess(zlibCodec()),
		in.selfTimed("zstd", 3), in.selfTimed("zstd", 19),
		in.command("bzip2", "-9"), in.command("xz", "-6", "-T1"),
	}
}

func snappyCodec() goCodec {
	return goCodec{"Snappy (Go)", func(dst, src []byte) ([]byte, error) {
		return snappy.Encode(dst[:cap(dst)], src), nil
	}, func(dst, src []byte) error {
		_, err := snappy.Decode(dst, src)
		return err
	}}
}

func zlibCodec() goCodec {
	w, _ := zlib.NewWriterLevel(nil, 6) // the level is valid
	return goCodec{"zlib -6 (Go)", func(dst, src []byte) ([]byte, error) {
		out := bytes.NewBuffer(dst)
		w.Reset(out)
		_, err := w.Write(src)
		err = errors.Join(err, w.Close())
		return out.Bytes(), err
	}, func(dst, src []byte) error {
		r, err := zlib.NewReader(bytes.NewReader(src))
		if err == nil {
			_, err = io.ReadFull(r, dst)
		}
		return err
	}}
}

// speed repeats a pass over the input for loopTime, and returns its MB/s.
func (in *input) speed(pass func() error) (float64, error) {
	start, passes := time.Now(), 0
	for ; passes == 0 || time.Since(start) < loopTime; passes++ {
		if err := pass(); err != nil {
			return 0, err
		}
	}
	return float64(passes*in.size) / 1e6 / time.Since(start).Seconds(), nil
}

// inProcess decodes, as the C tools do, into one buffer as large as the input.
func (in *input) inProcess(c goCodec) contender {
	r := row{name: c.name}
	encoded := make([][]byte, len(in.blocks))
	encodeAll := func() error {
		r.size = 0
		for i, data := range in.blocks {
			block, err := c.encode(encoded[i][:0], data)
			if err != nil {
				return err
			}
			encoded[i], r.size = block, r.size+len(block)
		}
		return nil
	}
	return func() (_ row, err error) {
		// An encoder that takes many loops' time for one pass is timed once.
		if r.size == 0 || float64(in.size)/1e6/r.encode < 2*loopTime.Seconds() {
			if r.encode, err = in.speed(encodeAll); err != nil {
				return r, err
			}
		}
		out := bytes.Repeat([]byte{0xFF}, in.size)
		r.decode, err = in.speed(func() error {
			rest := out
			for i, data := range in.blocks {
				if err := c.decode(rest[:len(data)], encoded[i]); err != nil {
					return err
				}
				rest = rest[len(data):]
			}
			return nil
		})
		if err == nil && !bytes.Equal(out, slices.Concat(in.blocks...)) {
			err = fmt.Errorf("%s decodes to other bytes", c.name)
		}
		return r, err
	}
}

// benchLine matches what "lz4 -b" and "zstd -b" print: the compressed size, the
// ratio, and the two speeds.
var benchLine = regexp.MustCompile(`-> *(\d+) \(x?[\d.]+\), *([\d.]+) MB/s *, *([\d.]+) MB/s`)

// selfTimed runs a tool's own in-memory benchmark.
func (in *input) selfTimed(tool string, level int) contender {
	return func() (row, error) {
		r := row{name: fmt.Sprintf("%s -%d", tool, level)}
		args := append([]string{fmt.Sprint("-b", level), "-i1", fmt.Sprint("-B", in.extent), "--"}, in.paths...)
		output, err := exec.Command(tool, args...).CombinedOutput()
		lines := benchLine.FindAllStringSubmatch(string(output), -1)
		if err != nil || len(lines) == 0 {
			return r, errors.Join(fmt.Errorf("no result from %s -b: %q", tool, output), err)
		}
		last := lines[len(lines)-1]
		var errs [3]error
		r.size, errs[0] = strconv.Atoi(last[1])
		r.encode, errs[1] = strconv.ParseFloat(last[2], 64)
		r.decode, errs[2] = strconv.ParseFloat(last[3], 64)
		return r, errors.Join(errs[:]...)
	}
}

// command times, once, a tool that has no benchmark and is slow enough for
// pipes not to matter. Only its user time counts. It makes a stream of each
// block, and decodes all the streams in one process.
func (in *input) command(tool string, flags ...string) contender {
	run := func(stdin []byte, args ...string) ([]byte, time.Duration, error) {
		command := exec.Command(tool, slices.Concat(flags, args)...)
		command.Stdin = bytes.NewReader(stdin)
		output, err := command.Output()
		if err != nil {
			return nil, 0, fmt.Errorf("%s: %w", tool, err)
		}
		return output, max(command.ProcessState.UserTime(), time.Microsecond), nil
	}
	return sync.OnceValues(func() (row, error) {
		var streams []byte
		var encodeTime time.Duration
		for _, data := range in.blocks {
			stream, took, err := run(data, "-c")
			if err != nil {
				return row{}, err
			}
			streams, encodeTime = append(streams, stream...), encodeTime+took
		}
		_, decodeTime, err := run(streams, "-dc")
		megabytes := float64(in.size) / 1e6
		return row{name: tool + " " + flags[0], size: len(streams), encode: megabytes / encodeTime.Seconds(), decode: megabytes / decodeTime.Seconds()}, err
	})
}
