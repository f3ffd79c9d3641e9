package store

import (
	"bytes"
	"compress/flate"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"go.etcd.io/bbolt"
	"golang.org/x/crypto/argon2"
	"golang.org/x/crypto/chacha20poly1305"
)

// This file follows docs/internals/format.md and encrypted-format.md, and uses none of the store's code. So it shows that those pages are enough.

func TestEncryptedStoreOfFormat3CanBeReadFromItsSpecification(t *testing.T) {
	t.Parallel()
	r := specReader{t: t, data: golden3Dir + "encrypted/forms/"}
	r.unlock(golden3Passphrase)
	fromTree, fromCopy := r.loadTree(), r.loadCopy()
	if !maps.Equal(fromTree, fromCopy) {
		t.Fatalf("index.db leads to %d records, and the copy to %d that differ", len(fromTree), len(fromCopy))
	}
	for _, name := range []string{"raw/large", "raw/late", "last"} {
		if got := r.readRaw(fromTree, name); !bytes.Equal(got, golden3Forms(true)[name]) {
			t.Errorf("%s has %d bytes that differ from those written", name, len(got))
		}
	}
	codings := map[uint64]bool{}
	for key, value := range fromTree {
		if key[0] == 'x' && len(key) == 2+int(key[1]) {
			coding, _ := r.openExtent(value)
			codings[coding] = true
		}
	}
	if len(codings) != 5 {
		t.Errorf("the extents have the codings %v", codings)
	}
}

// specFields is the rest of some bytes. Reading past their end panics.
type specFields []byte

func (f *specFields) take(n uint64) []byte {
	taken := (*f)[:n:len(*f)]
	*f = (*f)[n:]
	return taken
}

func (f *specFields) uint() uint64 {
	value, n := binary.Uvarint(*f)
	f.take(uint64(max(n, 1)))
	return value
}

func (f *specFields) text() string { return string(f.take(f.uint())) }

func specNumber(n uint64) string {
	digits := bytes.TrimLeft(binary.BigEndian.AppendUint64(nil, n), "\x00")
	return string(append([]byte{byte(len(digits))}, digits...))
}

type specRecords map[string]string

type specReader struct {
	t      *testing.T
	data   string
	master []byte
}

func (r *specReader) must(err error) {
	if r.t.Helper(); err != nil {
		r.t.Fatal(err)
	}
}

func (r *specReader) file(name string) specFields {
	contents, err := os.ReadFile(r.data + name)
	r.must(err)
	return contents
}

func (r *specReader) derive(info string) []byte {
	key, err := hkdf.Expand(sha256.New, r.master, info, 32)
	r.must(err)
	return key
}

func (r *specReader) openPiece(piece []byte, role string) specFields {
	aead, err := chacha20poly1305.NewX(r.derive("bczfs pieces"))
	r.must(err)
	plain, err := aead.Open(nil, piece[:24], piece[24:], []byte(role))
	r.must(err)
	return plain
}

// unlock takes the passphrase of the first slot.
func (r *specReader) unlock(passphrase string) {
	whole := r.file("keys")
	ring := whole[len("bczfs keys 1\n"):]
	_, _, slots := ring.uint(), ring.uint(), ring.uint()
	for slot := range slots {
		_, _, _, salt, piece := ring.uint(), ring.uint(), ring.uint(), ring.take(16), ring.take(72)
		if slot == 0 {
			r.master = argon2.IDKey([]byte(passphrase), salt, 3, 64<<10, 4, 32)
			r.master = r.openPiece(piece, "key")
		}
	}
	mac := hmac.New(sha256.New, r.derive("bczfs signatures"))
	if mac.Write(whole[:len(whole)-len(ring)]); !bytes.Equal(mac.Sum(nil), ring.take(32)) {
		r.t.Fatal("the ring's signature is wrong")
	}
}

func (r *specReader) loadTree() specRecords {
	db, err := bbolt.Open(r.data+"index.db", 0, &bbolt.Options{ReadOnly: true})
	r.must(err)
	defer db.Close()
	tx, err := db.Begin(false)
	r.must(err)
	defer func() { r.must(tx.Rollback()) }()
	values, records := tx.Bucket([]byte("blocks")), specRecords{}
	var descend func(height uint64, pointer specFields)
	descend = func(height uint64, pointer specFields) {
		piece := values.Get(binary.BigEndian.AppendUint64(nil, height<<56|pointer.uint()))
		if !bytes.HasPrefix(piece, pointer.take(16)) {
			r.t.Fatal("a pointer has another piece's ID")
		}
		node, children := r.openPiece(piece, "index"), specRecords{}
		if height == 0 {
			node.text()
			records.applyRun(node)
			return
		}
		children.applyChanges(node)
		for _, child := range children {
			descend(height-1, specFields(child))
		}
	}
	state := r.openPiece(values.Get([]byte("\xffstate")), "state")
	file, offset, link, _ := state.uint(), state.uint(), state.take(16), state.uint()
	root := state
	_, _, height := state.uint(), state.take(16), state.uint()
	if height < 2 {
		r.t.Errorf("the index has %d levels of branches", height)
	}
	descend(height, root)
	r.replay(records, file, offset, link)
	return records
}

func (r *specReader) loadCopy() specRecords {
	payloads, _ := r.openFrames(r.file("index.copy"), "copy", make([]byte, 16))
	position, records := payloads[0], specRecords{}
	for _, payload := range payloads[1 : len(payloads)-1] {
		run, err := io.ReadAll(flate.NewReader(bytes.NewReader(payload)))
		r.must(err)
		records.applyRun(run)
	}
	r.replay(records, position.uint(), position.uint(), position.take(16))
	return records
}

// openFrames also returns the link that a next frame would have.
func (r *specReader) openFrames(frames specFields, role string, link []byte) (payloads []specFields, next []byte) {
	for bytes.HasPrefix(frames, []byte("bczf")) {
		header := frames.take(16)
		payload := frames.take(uint64(binary.LittleEndian.Uint32(header[12:])))
		if [8]byte(header[4:]) == [8]byte{} {
			continue // It is the journal's head.
		}
		if !bytes.HasPrefix(payload, link) {
			r.t.Fatalf("a frame of the %s has the wrong link", role)
		}
		payloads, link = append(payloads, r.openPiece(payload[16:], role+string(link))), payload[16:32]
	}
	return payloads, link
}

func (r *specReader) replay(records specRecords, file, offset uint64, link []byte) {
	before := maps.Clone(records)
	for ; ; file, offset = file+1, 0 {
		journal, err := os.ReadFile(fmt.Sprintf("%sjournal-%08d", r.data, file))
		if os.IsNotExist(err) {
			break
		}
		r.must(err)
		var commits []specFields
		commits, link = r.openFrames(journal[offset:], "journal", link)
		for _, commit := range commits {
			records.applyChanges(commit)
		}
	}
	if maps.Equal(records, before) {
		r.t.Error("no commit is only in the journal")
	}
}

func (records specRecords) applyChanges(run specFields) {
	for key := ""; len(run) > 0; {
		shared := run.uint()
		key = key[:shared] + run.text()
		if length := run.uint(); length == 0 {
			delete(records, withoutCookie(key))
		} else {
			records[withoutCookie(key)] = string(run.take(length - 1))
		}
	}
}

// withoutCookie lets a name be looked up with no XXH3, which the standard library lacks.
func withoutCookie(key string) string {
	if len(key) < 2 || key[0] != 'n' && key[0] != 'k' {
		return key
	}
	part := 2 + int(key[1])
	if part+1 >= len(key) || key[part] != 'e' || part+2+int(key[part+1]) >= len(key) {
		return key
	}
	return key[:part+1] + key[part+2+int(key[part+1]):]
}

func (records specRecords) applyRun(run specFields) {
	if len(run) == 0 || run[0] != 1 {
		records.applyChanges(run)
		return
	}
	for p := (specPacked{rest: run[1:]}); len(p.rest) > 0; {
		key, value := p.next()
		records[key] = value
	}
}

// specPacked reads a packed run.
type specPacked struct {
	rest    specFields
	shapes  []*specShape
	hasSalt bool
	// numbers has all those of the run so far, and first the last that started a key.
	numbers []uint64
	first   uint64
}

type specShape struct {
	table, part         byte
	inKey               int
	hasCookie, isText   bool
	mask                []byte
	name, text          string
	numbers, repeatFrom []uint64
}

func (p *specPacked) next() (key, value string) {
	head := p.rest.uint()
	if int(head/2) == len(p.shapes) {
		p.addShape(p.rest.take(3))
	}
	s := p.shapes[head/2]
	if head%2 == 1 {
		s.mask = p.rest.take(uint64(len(s.mask)))
	}
	isWritten := func(field int) bool { return s.mask[field/8]>>(field%8)&1 == 1 }
	for field, text := range []*string{&s.name, &s.text} {
		if isWritten(field) {
			*text = p.rest.text()
		}
	}
	if s.inKey > 0 {
		s.numbers[0] = p.first
	}
	for i := range s.numbers {
		if isWritten(2 + i) {
			s.numbers[i], s.repeatFrom[i] = p.readNumber(s.numbers[i])
		}
		if back := s.repeatFrom[i]; back > 0 {
			s.numbers[i] = p.numbers[uint64(len(p.numbers))-back]
		}
		p.numbers = append(p.numbers, s.numbers[i])
	}
	if s.inKey > 0 {
		p.first = s.numbers[0]
	}
	return s.record()
}

func (p *specPacked) addShape(fields []byte) {
	s, inValue := &specShape{table: fields[0], part: fields[1], inKey: int(fields[2] % 8 / 2), hasCookie: fields[2]%2 == 1}, int(fields[2]/8)
	if s.isText = inValue == 31; s.isText {
		inValue = 0
	}
	count := s.inKey + inValue
	s.numbers, s.repeatFrom, s.mask = make([]uint64, count), make([]uint64, count), make([]byte, (2+count+7)/8)
	if p.shapes = append(p.shapes, s); s.hasCookie && !p.hasSalt {
		p.hasSalt = true
		p.rest.take(8)
	}
}

func (p *specPacked) readNumber(last uint64) (number, back uint64) {
	switch code := p.rest.uint(); {
	case code&1 == 0:
		return code >> 1, 0
	case code&3 == 1:
		return last + (code>>3 ^ -(code >> 2 & 1)), 0
	case code&7 == 3:
		return 0, code>>3 + 1
	default:
		return p.rest.uint(), 0
	}
}

func (s *specShape) record() (key, value string) {
	numbers := make([]string, max(s.inKey, 1))
	for i := range s.inKey {
		numbers[i] = specNumber(s.numbers[i])
	}
	if s.part != 0 {
		numbers = slices.Insert(numbers, 1, string([]byte{s.part}))
	}
	encoded := []byte(s.text)
	for _, number := range s.numbers[s.inKey:] {
		encoded = binary.AppendUvarint(encoded, number)
	}
	if key = string([]byte{s.table}) + strings.Join(numbers, "") + s.name; !s.hasCookie {
		key = withoutCookie(key)
	}
	return key, string(encoded)
}

// readRaw takes a file with no holes, all of whose extents are raw.
func (r *specReader) readRaw(records specRecords, path string) (data []byte) {
	inode := uint64(1)
	for name := range strings.SplitSeq(path, "/") {
		entry := specFields(records["n"+specNumber(inode)+"e"+name])
		inode = entry.uint() / 16
	}
	for _, key := range slices.Sorted(maps.Keys(records)) {
		if strings.HasPrefix(key, "n"+specNumber(inode)+"s") {
			slice := specFields(records[key])
			length, extent, offset := slice.uint(), slice.uint(), slice.uint()
			_, contents := r.openExtent(records["x"+specNumber(extent)])
			data = append(data, contents[offset:][:length]...)
		}
	}
	return data
}

// openExtent returns its units without their tags.
func (r *specReader) openExtent(value string) (coding uint64, plain []byte) {
	const tagBytes = 16
	x := specFields(value)
	segment, offset, coding, id := x.uint(), x.uint(), x.uint()-64, x.take(16)
	length, _, _, stored := x.uint(), x.take(8), x.uint(), x.uint()
	for range 5 { // The rest of its cost, and its slices.
		x.uint()
	}
	var leading []uint64
	switch {
	case coding == 0 && length <= 2<<20:
		leading = slices.Repeat([]uint64{32<<10 + tagBytes}, int((length-1)>>15))
	case coding == 3:
		x.uint()
		for range (length - 1) >> x.uint() {
			leading = append(leading, x.uint())
		}
	}
	block, err := aes.NewCipher(r.derive("bczfs extent " + string(id)))
	r.must(err)
	gcm, err := cipher.NewGCM(block)
	r.must(err)
	units := r.file(fmt.Sprintf("segments/%010d.seg", segment))[offset:][:stored]
	for number := 0; len(units) > 0; number++ {
		size := uint64(len(units))
		if number < len(leading) {
			size = leading[number]
		}
		plain, err = gcm.Open(plain, binary.BigEndian.AppendUint64(make([]byte, 4), uint64(number)), units.take(size), nil)
		r.must(err)
	}
	return coding, plain
}
