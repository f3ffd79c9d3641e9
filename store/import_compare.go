package store

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"

	"bczfs/internal/parcel"
	"bczfs/store/internal/pool"
	"bczfs/store/internal/refusal"
	"bczfs/store/internal/writeback"
)

func (im *importer) compares(e *parcel.Entry) bool { return im.DoubtsTimes && hasData(e) }

// compare takes an entry's data in, and counts the file as there already only if it has that.
func (im *importer) compare(ino uint64, e *parcel.Entry) error {
	buffer := pool.Get(parcel.MaxRunBytes)
	defer pool.Put(buffer)
	var differs error
	var end int64
	im.answer(e, 0)
	whole, err := im.eachRun(func(offset int64, data []byte) error {
		if differs == nil {
			differs = cmp.Or(im.expectZeros(ino, end, offset, buffer), im.expect(ino, offset, buffer[:len(data)], func(got []byte) bool { return bytes.Equal(got, data) }))
		}
		end = offset + int64(len(data))
		return nil
	})
	if err != nil || !whole {
		return err
	}
	if differs == nil {
		differs = im.expectZeros(ino, end, e.Size, buffer)
	}
	if differs != nil {
		im.hear(ImportNews{Path: e.Path, Reason: differs.Error()})
		return nil
	}
	im.matched.add(ino)
	im.count(Copied{Present: 1})
	return nil
}

func (im *importer) expect(ino uint64, offset int64, into []byte, isRight func([]byte) bool) error {
	n, err := im.Read(im.ctx, ino, offset, into)
	if err != nil {
		return fmt.Errorf("it exists and cannot be read; --replace replaces it: %w", err)
	} else if n < len(into) || !isRight(into) {
		return errDiffers
	}
	return nil
}

// expectZeros reads no holes.
func (im *importer) expectZeros(ino uint64, from, to int64, buffer []byte) error {
	for from < to {
		data, err := im.SeekData(ino, from)
		if errors.Is(err, refusal.ErrPastEnd) || err == nil && data >= to {
			return nil
		}
		from = max(from, data)
		into := buffer[:min(to-from, parcel.MaxRunBytes)]
		if err := cmp.Or(err, im.ctx.Err(), im.expect(ino, from, into, writeback.IsZero)); err != nil {
			return err
		}
		from += int64(len(into))
	}
	return nil
}
