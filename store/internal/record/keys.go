// Package record defines the keys and values in the index.
package record

import (
	"encoding/binary"
	"math/bits"
)

// Identifiers count from 1.
type (
	ExtentID  uint64
	SegmentID uint64
	PolicyID  uint32
)

// Table is the first byte of a key.
type Table byte

// All that belongs to one inode, extent or segment sorts together, so one operation touches few blocks.
const (
	HeatTable        Table = 'a' // extent under auto that is warm, or has been read
	ObjectTable      Table = 'b' // segment that has a name in the bucket
	CountersTable    Table = 'c'
	FolderTable      Table = 'd' // parent, directory
	HeirTable        Table = 'e' // extent that is still taking another's place
	ColdTable        Table = 'f' // policy that is auto
	SegmentTable     Table = 'g' // segment, then nothing or a Part
	FingerprintTable Table = 'h' // fingerprint
	HealthTable      Table = 'i' // see health.go
	ChangeTable      Table = 'j' // snapshot, item that is kept for it
	KeptTable        Table = 'k' // item, snapshot
	QuotaTable       Table = 'l' // directory
	NodeTable        Table = 'n' // inode, then nothing or a Part
	OrphanTable      Table = 'o' // inode with no name left
	PolicyTable      Table = 'p' // policy, then nothing or a Part
	PendingFileTable Table = 'q' // file that the optimiser must visit
	SnapshotTable    Table = 's' // snapshot
	PendingTreeTable Table = 't' // directory whose policy may have changed
	UnderfullTable   Table = 'u' // pack with room for more
	ReservationTable Table = 'v' // inode, end of the reservation in the file
	ThinnedTable     Table = 'w' // extent that may hold dead bytes
	ExtentTable      Table = 'x' // extent, then nothing or a Part
	ScheduleTable    Table = 'y'
	LedgerTable      Table = 'z' // dealings with the bucket, which are no part of the store's contents
)

// Part selects one kind of record under an inode, an extent, a segment or a policy.
type Part byte

const (
	EntryPart        Part = 'e' // cookie, name
	SlicePart        Part = 's' // end of the slice in the file
	XattrPart        Part = 'x' // name
	ZonePart         Part = 'z' // zone; only in an Item
	FingerprintsPart Part = 'h'
	DependentPart    Part = 'd' // extent, with its bits inverted
	ReferencePart    Part = 'r' // inode, end of the slice in the file
	MemberPart       Part = 'm' // extent
	UsersPart        Part = 'u'
)

// Key is a key or a prefix of keys.
type Key []byte

// In starts a key.
func In(table Table) Key { return append(make(Key, 0, 48), byte(table)) }

// Number appends a length and that many big-endian bytes, which sorts as the number does.
func (k Key) Number(n uint64) Key {
	length := (bits.Len64(n) + 7) / 8
	var digits [8]byte
	binary.BigEndian.PutUint64(digits[:], n)
	return append(append(k, byte(length)), digits[8-length:]...)
}

func (k Key) Part(part Part) Key { return append(k, byte(part)) }

func (k Key) Name(name string) string { return string(k) + name }

func (k Key) String() string { return string(k) }

// End returns a key after all that continue this prefix with a number or a part.
func (k Key) End() string { return string(k) + "\xff" }

// NextPart returns a key after all that continue this prefix, which ends in a part.
func (k Key) NextPart() string { return string(k[:len(k)-1]) + string(rune(k[len(k)-1]+1)) }

// CutNumber takes a number off the front of the rest of a key.
func CutNumber(key string) (n uint64, rest string, ok bool) {
	if key == "" || key[0] > 8 || int(key[0]) >= len(key) {
		return 0, "", false
	}
	end := 1 + int(key[0])
	for i := 1; i < end; i++ {
		n = n<<8 | uint64(key[i])
	}
	return n, key[end:], true
}

func NodeKey(ino uint64) Key { return In(NodeTable).Number(ino) }

func ExtentKey(id ExtentID) Key { return In(ExtentTable).Number(uint64(id)) }

func SegmentKey(id SegmentID) Key { return In(SegmentTable).Number(uint64(id)) }

func PolicyKey(id PolicyID) Key { return In(PolicyTable).Number(uint64(id)) }

func PolicyUsersKey(id PolicyID) string { return PolicyKey(id).Part(UsersPart).String() }

func FolderKey(parent, dir uint64) string { return In(FolderTable).Number(parent).Number(dir).String() }

func XattrKey(ino uint64, name string) string { return NodeKey(ino).Part(XattrPart).Name(name) }

func SliceKey(ino uint64, end int64) string {
	return NodeKey(ino).Part(SlicePart).Number(uint64(end)).String()
}

func ReferenceKey(id ExtentID, ino uint64, end int64) string {
	return ExtentKey(id).Part(ReferencePart).Number(ino).Number(uint64(end)).String()
}

func MemberKey(segment SegmentID, id ExtentID) string {
	return SegmentKey(segment).Part(MemberPart).Number(uint64(id)).String()
}

func FingerprintKey(fingerprint Fingerprint) string {
	return In(FingerprintTable).Number(uint64(fingerprint.Short())).String()
}
