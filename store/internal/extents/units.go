package extents

import (
	"context"
	"errors"
	"fmt"

	"bczfs/store/internal/blobs"
	"bczfs/store/internal/cache"
	"bczfs/store/internal/pool"
	"bczfs/store/internal/record"
)

// decoding is one read's work on the units of an extent that is no patch. It keeps their dictionary in the cache until it ends.
type decoding struct {
	*Reader
	ctx    context.Context
	id     record.ExtentID
	extent *record.Extent
	scan   bool

	dictionary *cache.Entry
}

func (r *Reader) begin(ctx context.Context, id record.ExtentID, extent *record.Extent, scan bool) decoding {
	return decoding{Reader: r, ctx: ctx, id: id, extent: extent, scan: scan}
}

func (d *decoding) end() {
	if d.dictionary != nil {
		d.Cache.Release(d.dictionary, cache.Use{Dictionary: true})
	}
}

func (d *decoding) key(unit *record.Unit) cache.Key { return cache.KeyOf(d.id, unit.Index) }

var errNeedsDictionary = errors.New("the dictionary is not at hand")

// borrow gets the dictionary, if there is one. It must not be called while the cache loads a unit.
func (d *decoding) borrow() (err error) {
	id, dictionary := d.extent.DictionaryID(), d.extent.Dictionary
	switch {
	case id == 0 || d.dictionary != nil:
	case dictionary == nil || dictionary.Coding != record.Dictionary:
		err = fmt.Errorf("%w: extent %d, which is a dictionary, is lost", blobs.ErrUnreadable, id)
	default:
		d.dictionary, err = d.through(cache.KeyOf(id, 0), dictionary, cache.Use{Dictionary: true, Scan: d.scan})
	}
	return err
}

// load returns a unit from the cache.
func (d *decoding) load(unit *record.Unit, use cache.Use) (*cache.Entry, error) {
	if d.Cache.Has(d.key(unit)) {
		if entry, err := d.through(d.key(unit), &unit.Extent, use); !errors.Is(err, errNeedsDictionary) {
			return entry, err
		}
	}
	if err := d.borrow(); err != nil {
		return nil, err
	}
	return d.through(d.key(unit), &unit.Extent, use)
}

func (d *decoding) through(key cache.Key, unit *record.Extent, use cache.Use) (entry *cache.Entry, err error) {
	use.Scratch, use.Borrows = int64(pool.Capacity(scratchBytes(unit))), !use.Dictionary && d.extent.DictionaryID() != 0
	err = d.blobs.WithHandy(d.ctx, unit, func(stored blobs.Handy) error {
		entry, err = d.Cache.Get(key, unit.Length, use, func(contents *cache.Contents, want int) error { return d.decode(unit, stored.Open, contents, want) })
		return err
	})
	return entry, err
}

// fill decodes a whole unit past the cache.
func (d *decoding) fill(unit *record.Unit, into []byte) error {
	if err := d.borrow(); err != nil {
		return err
	}
	return d.decode(&unit.Extent, d.getter(d.ctx, &unit.Extent), &cache.Contents{Data: into}, len(into))
}

// read fills into with a unit's bytes from an offset in it.
func (d *decoding) read(unit *record.Unit, offset int64, into []byte) error {
	length := int64(len(into))
	if d.scan && length == unit.Length && !d.Cache.Has(d.key(unit)) {
		d.Cache.CountMiss()
		return d.fill(unit, into)
	}
	use := d.useOf(&unit.Extent, length, offset+length, d.scan)
	entry, err := d.load(unit, use)
	if err != nil {
		return err
	}
	defer d.Cache.Release(entry, use)
	copy(into, entry.Data[offset:])
	return nil
}

// preload leaves a failure for the read to meet.
func (d *decoding) preload(unit *record.Unit) {
	// One this large would push out the unit that is being read.
	if unit.Length > d.Cache.Stats().Capacity/2 || d.Cache.Has(d.key(unit)) {
		return
	}
	if entry, err := d.load(unit, cache.Use{}); err == nil {
		d.Cache.Release(entry, cache.Use{})
	}
}

func (d *decoding) decode(unit *record.Extent, get getter, contents *cache.Contents, want int) (err error) {
	if unit.Coding == record.Raw {
		contents.Ready = len(contents.Data)
		return readRaw(unit, get, contents.Data)
	}
	var dictionary []byte
	if unit.Coding == record.InBlocks && d.extent.DictionaryID() != 0 {
		if d.dictionary == nil {
			return errNeedsDictionary
		}
		dictionary = d.dictionary.Data
	}
	stored := pool.Get(scratchBytes(unit))[:unit.Stored]
	defer pool.Put(stored)
	body, err := get(stored, nil)
	if err != nil {
		return err
	}
	from := contents.Ready
	// Faulting in a new buffer is no part of the decode time. One that has been started has the decoder's bytes beyond Ready too.
	for i := 0; from == 0 && i < want; i += 4096 {
		contents.Data[i] = 0
	}
	elapsed := timeWork(want-from, func() {
		contents.Ready, err = contents.Progress.DecodeWith(contents.Data, body, dictionary, want)
	})
	if elapsed > 0 && err == nil {
		d.timings.add(unit, int64(contents.Ready-from), elapsed)
	}
	return undecodable(unit, err)
}

func readRaw(unit *record.Extent, get getter, into []byte) error {
	stored := into
	if unit.IsSealed() {
		stored = pool.Get(int(unit.Stored))
		defer pool.Put(stored)
	}
	_, err := get(stored, into)
	return err
}
