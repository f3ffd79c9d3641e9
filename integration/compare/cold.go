package main

import (
	"bytes"
	"context"
	"math/rand/v2"
	"time"

	"bczfs/bicrit"
)

type preset struct {
	name, extent string
	level        float64
}

var coldPresets = []preset{{"hot", "64KiB", 0.2}, {"balanced", "512KiB", 0.6}, {"archive", "4MiB", 1}}

// coldBlock is an encoded block, and the times that it has taken.
type coldBlock struct {
	encoded   []byte
	size      int
	predicted time.Duration
	times     []time.Duration
}

func (p preset) encode(e *bicrit.Encoder, paths ...string) ([]*coldBlock, error) {
	in, err := readInput(paths, p.extent)
	if err != nil {
		return nil, err
	}
	var blocks []*coldBlock
	for _, data := range in.blocks {
		encoded, report, err := e.Optimal(context.Background(), nil, data, bicrit.Level(p.level))
		if err != nil {
			return nil, err
		}
		blocks = append(blocks, &coldBlock{encoded: encoded, size: len(data), predicted: report.Predicted})
	}
	return blocks, nil
}

// timeCold times blocks as a mount with the default cache meets them: in any order, each just
// after it is read, and into memory that was last used long ago. want picks how much of one is needed.
func timeCold(blocks []*coldBlock, want func(size int) int) error {
	const cacheSize, duration = 256 << 20, 3 * time.Second
	cache := bytes.Repeat([]byte{1}, cacheSize)
	var read, rest []byte
	for began := time.Now(); time.Since(began) < duration; {
		for _, i := range rand.Perm(len(blocks)) {
			b := blocks[i]
			if len(rest) < b.size {
				rest = cache
			}
			read = append(read[:0], b.encoded...)
			start := time.Now()
			if _, err := new(bicrit.Progress).Decode(rest[:b.size], read, want(b.size)); err != nil {
				return err
			}
			b.times, rest = append(b.times, time.Since(start)), rest[b.size:]
		}
	}
	return nil
}

func whole(size int) int { return size }

// meanTime returns the sum of the blocks' mean times.
func meanTime(blocks []*coldBlock) (total time.Duration) {
	for _, b := range blocks {
		var sum time.Duration
		for _, took := range b.times {
			sum += took
		}
		total += sum / time.Duration(len(b.times))
	}
	return total
}
