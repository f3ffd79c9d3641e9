package record

import (
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/zeebo/xxh3"

	"bczfs/store/internal/wire"
)

// RootIno is the root directory. Its parent is inode 0, which does not exist.
const RootIno = 1

// Inode is a file, directory, symbolic link or special file.
type Inode struct {
	Mode, UID, GID      uint32
	Atime, Mtime, Ctime time.Time
	// Size counts a file's bytes, or a directory's entries.
	Size int64
	// Links lists the directories that name the inode, oldest link first.
	Links []Link
	// Policy is the inode's own, or 0 if it inherits one.
	Policy PolicyID
	// XattrListBytes is the length of its extended attributes' names with a terminator each.
	XattrListBytes uint32

	Usage   Usage  // regular files
	Queued  bool   // regular files: it is in PendingFileTable
	Subdirs uint32 // directories
	Target  string // symbolic links
	Device  uint32 // special files

	// Reserved sums a regular file's reservations, and GrantedEnd is the furthest that any has reached.
	Reserved, GrantedEnd int64
	// Vetting is for regular files.
	Vetting Vetting
	// Limit is that of a directory's quota, or zero if it has none.
	Limit Use
}

// Link says that a directory names an inode Count times.
type Link struct {
	Dir   uint64
	Count uint32
}

func (n *Inode) Type() uint32 { return n.Mode & syscall.S_IFMT }

func (n *Inode) IsDir() bool { return n.Type() == syscall.S_IFDIR }

func (n *Inode) IsFile() bool { return n.Type() == syscall.S_IFREG }

// Orphaned reports whether the inode has lost its last name.
func (n *Inode) Orphaned() bool { return len(n.Links) == 0 }

// Home is the directory of the oldest link, which gives the inode its policy. It is 0 for the root and for orphans.
func (n *Inode) Home() uint64 {
	if n.Orphaned() {
		return 0
	}
	return n.Links[0].Dir
}

// Names counts the directory entries that lead to the inode.
func (n *Inode) Names() (total uint32) {
	for _, link := range n.Links {
		total += link.Count
	}
	return total
}

func (n *Inode) linkIn(dir uint64) int {
	return slices.IndexFunc(n.Links, func(link Link) bool { return link.Dir == dir })
}

// AddLink counts one more name in dir.
func (n *Inode) AddLink(dir uint64) {
	if i := n.linkIn(dir); i >= 0 {
		n.Links[i].Count++
	} else {
		n.Links = append(n.Links, Link{Dir: dir, Count: 1})
	}
}

// RemoveLink counts one name less in dir, and reports whether there was one.
func (n *Inode) RemoveLink(dir uint64) bool {
	i := n.linkIn(dir)
	if i < 0 {
		return false
	}
	if n.Links[i].Count--; n.Links[i].Count == 0 {
		n.Links = slices.Delete(n.Links, i, i+1)
	}
	return true
}

// MakeHome makes the link in dir the oldest.
func (n *Inode) MakeHome(dir uint64) {
	if i := n.linkIn(dir); i > 0 {
		link := n.Links[i]
		n.Links = slices.Insert(slices.Delete(n.Links, i, i+1), 0, link)
	}
}

func (n *Inode) Encode() []byte {
	w := make(wire.Writer, 0, 64)
	w.Uint(uint64(n.Mode))
	w.Uint(uint64(n.UID))
	w.Uint(uint64(n.GID))
	writeTime(&w, n.Mtime, time.Unix(0, 0))
	writeTime(&w, n.Ctime, n.Mtime)
	writeTime(&w, n.Atime, n.Ctime)
	w.Size(n.Size)
	w.Uint(uint64(len(n.Links)))
	for _, link := range n.Links {
		w.Uint(link.Dir)
		w.Uint(uint64(link.Count))
	}
	w.Uint(uint64(n.Policy))
	w.Uint(uint64(n.XattrListBytes))
	switch n.Type() {
	case syscall.S_IFREG:
		if w.Uint(bit(n.Queued) | bit(n.Vetting.Due)<<1); n.Vetting.Due {
			w.Size(n.Vetting.From)
		}
		n.Usage.appendTo(&w)
		if n.GrantedEnd > 0 {
			w.Size(n.GrantedEnd)
			w.Size(n.Reserved)
		}
	case syscall.S_IFDIR:
		if w.Uint(uint64(n.Subdirs)); n.HasQuota() {
			w.Size(n.Limit.Bytes)
			w.Size(n.Limit.Files)
		}
	case syscall.S_IFLNK:
		w.Text(n.Target)
	default:
		w.Uint(uint64(n.Device))
	}
	return w
}

func DecodeInode(value []byte) (Inode, error) {
	r := wire.NewReader(value)
	n := Inode{Mode: r.Uint32(), UID: r.Uint32(), GID: r.Uint32()}
	n.Mtime = readTime(&r, time.Unix(0, 0))
	n.Ctime = readTime(&r, n.Mtime)
	n.Atime = readTime(&r, n.Ctime)
	n.Size = r.Size()
	for range r.Count() {
		n.Links = append(n.Links, Link{Dir: r.Uint(), Count: r.Uint32()})
	}
	n.Policy, n.XattrListBytes = PolicyID(r.Uint32()), r.Uint32()
	switch n.Type() {
	case syscall.S_IFREG:
		flags := r.UpTo(3)
		if n.Queued = flags&1 != 0; flags&2 != 0 {
			n.Vetting = Vetting{Due: true, From: r.Size()}
		}
		if n.Usage = readUsage(&r); r.More() {
			n.GrantedEnd = r.Size()
			n.Reserved = int64(r.UpTo(uint64(n.GrantedEnd)))
		}
	case syscall.S_IFDIR:
		if n.Subdirs = r.Uint32(); r.More() {
			if n.Limit = (Use{r.Size(), r.Size()}); !n.HasQuota() {
				r.Fail()
			}
		}
	case syscall.S_IFLNK:
		n.Target = r.Text()
	default:
		n.Device = r.Uint32()
	}
	return n, r.Finish()
}

// An inode's times are mostly close, so each is written as a difference from another.
func writeTime(w *wire.Writer, t, base time.Time) {
	w.Int(t.Unix() - base.Unix())
	w.Int(int64(t.Nanosecond() - base.Nanosecond()))
}

func readTime(r *wire.Reader, base time.Time) time.Time {
	seconds := base.Unix() + r.Int()
	nanoseconds := int64(base.Nanosecond()) + r.Int()
	if nanoseconds < 0 || nanoseconds >= 1e9 {
		r.Fail()
	}
	return time.Unix(seconds, nanoseconds)
}

func bit(set bool) uint64 {
	if set {
		return 1
	}
	return 0
}

// Entry is a name in a directory.
type Entry struct {
	// Cookie is a hash of Name. It orders the directory, so a listing can resume after any change.
	Cookie uint64
	Name   string
	Ino    uint64
	Type   uint32
}

const typeShift = 12

// FirstCookie is the lowest cookie. Those below it are left for "." and "..".
const FirstCookie = 3

// Cookie stays well below the largest offset, which means the end to some programs.
func Cookie(salt uint64, name string) uint64 { return xxh3.HashStringSeed(name, salt)>>2 + FirstCookie }

// MaxNameBytes limits the names of entries and of extended attributes.
const MaxNameBytes = 255

// ValidName reports whether a directory can hold a name.
func ValidName(name string) bool {
	return name != "" && name != "." && name != ".." && len(name) <= MaxNameBytes && !strings.ContainsAny(name, "/\x00")
}

func (e Entry) Key(dir uint64) string {
	return NodeKey(dir).Part(EntryPart).Number(e.Cookie).Name(e.Name)
}

func (e Entry) Encode() []byte {
	var w wire.Writer
	w.Uint(e.Ino<<4 | uint64(e.Type>>typeShift))
	return w
}

// DecodeEntry takes the key from its cookie on.
func DecodeEntry(key string, value []byte) (Entry, error) {
	cookie, name, ok := CutNumber(key)
	r := wire.NewReader(value)
	packed := r.Uint()
	if !ok || !ValidName(name) {
		r.Fail()
	}
	return Entry{Cookie: cookie, Name: name, Ino: packed >> 4, Type: uint32(packed&15) << typeShift}, r.Finish()
}

// Counters is the one record about the store as a whole.
type Counters struct {
	NextIno    uint64
	NextExtent ExtentID
	Inodes     int64
	// Salt keeps cookies and fingerprints from being made to collide.
	Salt uint64
	// LastSegment is a number that no new segment may have, nor any below it.
	LastSegment SegmentID
	// Summed says that the record has the fields below, which format 1's has not.
	Summed bool
	Contents
	LastSnapshot SnapshotID
	// Reserved sums the reservations of all files.
	Reserved int64
	// Converted says that no extent is left from before there were blocks, of those that would gain by them.
	Converted bool
}

func (c Counters) Encode() []byte {
	var w wire.Writer
	w.Uint(c.NextIno)
	w.Uint(uint64(c.NextExtent))
	w.Int(c.Inodes)
	w.Fixed64(c.Salt)
	if c.LastSegment != 0 || c.Summed {
		w.Uint(uint64(c.LastSegment))
	}
	if c.Summed {
		c.appendTo(&w)
		w.Uint(uint64(c.LastSnapshot))
		if c.Reserved != 0 || c.Converted {
			w.Int(c.Reserved)
		}
		if c.Converted {
			w.Uint(1)
		}
	}
	return w
}

func DecodeCounters(value []byte) (Counters, error) {
	r := wire.NewReader(value)
	c := Counters{NextIno: r.Uint(), NextExtent: ExtentID(r.Uint()), Inodes: r.Int(), Salt: r.Fixed64()}
	if r.More() {
		c.LastSegment = SegmentID(r.Uint())
	}
	if c.Summed = r.More(); c.Summed {
		c.Contents, c.LastSnapshot = readContents(&r), SnapshotID(r.UpTo(uint64(MaxSnapshotID)))
	}
	if r.More() {
		c.Reserved = r.Int()
	}
	c.Converted = r.More() && r.UpTo(1) == 1
	return c, r.Finish()
}
