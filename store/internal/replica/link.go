package replica

import (
	"bytes"
	"cmp"
	"crypto/hmac"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"bczfs/store/internal/bucket"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/index"
	"bczfs/store/internal/record"
	"bczfs/store/internal/seal"
	"bczfs/store/internal/segments"
)

const (
	linkName    = "remote"
	newLinkName = "remote.new"
	// linkCopyName stands in for a link that is damaged, but not for one that is missing: that is how a DATA is detached.
	linkCopyName = "remote.copy"
	// receivingName marks a DATA whose index is being downloaded. Nothing else in such a DATA is of any value.
	receivingName = "remote.receiving"
)

// link ties a DATA to a store in a bucket.
type link struct {
	Options
	// Condition is what the server has proved to honour.
	Condition bucket.Condition `json:"condition,omitempty"`
	// Store is the same in all of the store's manifests. Writer is this DATA's name in them, once it has set out to write.
	Store  uint64 `json:"store,string"`
	Writer uint64 `json:"writer,string,omitempty"`
	// Follower says that DATA has nothing but copies of what the bucket had.
	Follower bool `json:"follower,omitempty"`
	// Unprobed says that the server's conditions are still to be tested, since the bucket was full.
	Unprobed bool `json:"unprobed,omitempty"`
	// Signature covers all the rest, in an encrypted store.
	Signature string `json:"signature,omitempty"`
}

// checksumFormat starts the file, and has the checksum of all after it.
const checksumFormat = "{\n  \"checksum\": \"xxh3:%016x\","

func withChecksum(rest []byte) []byte {
	return append(fmt.Appendf(nil, checksumFormat, seal.Extent(rest)), rest...)
}

func (l link) encode() ([]byte, error) {
	text, err := json.MarshalIndent(l, "", "  ")
	return withChecksum(append(bytes.TrimPrefix(text, []byte("{")), '\n')), err
}

func parseLink(text []byte) (l link, err error) {
	// Format 2 has no checksum. No flipped bit removes both signs of one.
	if bytes.Contains(text, []byte(`"checksum":`)) || bytes.Contains(text, []byte(`"xxh3:`)) {
		if _, rest, _ := bytes.Cut(text, []byte(",")); !bytes.Equal(text, withChecksum(rest)) {
			return link{}, errors.New("it fails its checksum")
		}
	}
	if err = json.Unmarshal(text, &l); err == nil && (l.URL == "" || l.Store == 0) {
		err = errors.New("it names no store")
	}
	if err == nil {
		err = cmp.Or(l.Check(), l.bucketConfig().Check())
	}
	if err != nil {
		return link{}, err
	}
	return l, nil
}

// readLinkFile takes one that the key has not signed for damaged. key is nil unless the store is encrypted, and has been unlocked.
func readLinkFile(dir disk.Dir, name string, key *seal.Key) (l link, text []byte, err error) {
	file, err := dir.Open(name)
	if err != nil {
		return link{}, nil, err
	}
	defer file.Close()
	if text, err = io.ReadAll(io.NewSectionReader(file, 0, 1<<16)); err == nil {
		l, err = parseLink(text)
	}
	if err == nil && key != nil && !hmac.Equal([]byte(l.Signature), []byte(l.signatureBy(key))) {
		return link{}, text, errors.New("it has been changed by someone who had no key")
	}
	return l, text, err
}

func readLink(dir disk.Dir, key *seal.Key) (l link, found bool, err error) {
	if l, _, err = readLinkFile(dir, linkName, key); disk.IsMissing(err) || !disk.IsDamage(err) {
		return l, err == nil, disk.IgnoreMissing(err)
	}
	if l, _, copyErr := readLinkFile(dir, linkCopyName, key); copyErr == nil {
		return l, true, nil
	}
	return link{}, false, fmt.Errorf("its file %q, which says where its bucket is, is damaged, and has no sound copy; restore that file, or mount the bucket with an empty DATA: %w", linkName, err)
}

// saveLink writes only if something has changed.
func (c *core) saveLink() error {
	l := c.link
	l.Region, l.Condition, l.LocalBytes = c.client.Region(), c.client.Condition(), cmp.Or(c.config.LocalBytes, c.remembered.LocalBytes)
	if l.Signature = l.signatureBy(c.config.Keys().Key()); c.linked && l == c.remembered {
		return nil
	}
	c.linkMu.Lock()
	defer c.linkMu.Unlock()
	// The copy goes first, so that it is never the older.
	if err := writeLink(c.dir, l, linkCopyName, linkName); err != nil {
		return fmt.Errorf("remember the remote: %w", err)
	}
	c.remembered, c.linked = l, true
	return nil
}

// writeLink takes new blocks, since the old ones may be bad.
func writeLink(dir disk.Dir, l link, names ...string) error {
	text, err := l.encode()
	for i := 0; i < len(names) && err == nil; i++ {
		if err = disk.WriteFile(dir, newLinkName, text); err == nil {
			err = disk.Publish(dir, newLinkName, names[i])
		}
	}
	return err
}

// ScrubLink returns what is wrong with the link and its copy. If asked to it mends that, and gives a link of format 2 its checksum and its copy.
func (c *core) ScrubLink(mend bool) (damage []error, err error) {
	c.linkMu.Lock()
	defer c.linkMu.Unlock()
	disk.Uncache(c.dir, linkName)
	disk.Uncache(c.dir, linkCopyName)
	if _, err := c.dir.Stat(linkName); !c.linked || disk.IsMissing(err) {
		return nil, nil
	}
	want, err := c.remembered.encode()
	for _, name := range []string{linkCopyName, linkName} {
		_, text, readErr := readLinkFile(c.dir, name, c.config.Keys().Key())
		if readErr != nil && !disk.IsDamage(readErr) {
			return damage, readErr
		} else if readErr != nil && !disk.IsMissing(readErr) {
			damage = append(damage, fmt.Errorf("the file %q is damaged", name))
		}
		if mend && err == nil && (readErr != nil || !bytes.Equal(text, want)) {
			err = writeLink(c.dir, c.remembered, name)
		}
	}
	return damage, err
}

// removeLink leaves the copy to Forget.
func (c *core) removeLink() error {
	c.linkMu.Lock()
	defer c.linkMu.Unlock()
	return remove(c.dir, linkName)
}

func forgetLinkCopy(dir disk.Dir) error {
	if _, err := dir.Stat(linkCopyName); err != nil {
		return disk.IgnoreMissing(err)
	}
	return remove(dir, linkCopyName)
}

// remove durably deletes a file in DATA, if it is there.
func remove(dir disk.Dir, name string) error {
	if err := dir.Remove(name); err != nil && !disk.IsMissing(err) {
		return err
	}
	return dir.Sync(".")
}

// IsBlank reports whether DATA has nothing that could be lost.
func IsBlank(dir disk.Dir) (bool, error) {
	names, err := dir.List(".")
	blank := true
	for _, name := range names {
		if name == receivingName {
			return true, err
		}
		blank = blank && (name == "lost+found" || name == newLinkName)
	}
	return blank, err
}

// ExpectAllHere refuses a DATA that has lost its link, and with it the way to data that only the bucket has.
// A repair would take that data for lost.
func ExpectAllHere(dir disk.Dir, db *index.DB) error {
	if attached, err := IsAttached(dir); attached || err != nil {
		return err
	}
	// Objects are left in the index only until the first writable run, and nothing else runs yet.
	return db.View(func(tx *index.Tx) error {
		for key := range tx.Scan(record.In(record.ObjectTable).String(), record.In(record.ObjectTable).End()) {
			number, _, _ := record.CutNumber(key[1:])
			id := record.SegmentID(number)
			if _, err := dir.Stat(segments.Name(id)); disk.IsMissing(err) && tx.Get(record.SegmentKey(id).String()) != nil {
				return fmt.Errorf("some of its data is only in a bucket, but its file %q, which says where, is missing; "+
					"restore that file, as from %q, or mount the bucket with an empty DATA. DATA can still be read with -o ro", linkName, linkCopyName)
			}
		}
		return nil
	})
}

// WouldFollow reports whether a read-only run would write to DATA, and so needs it to itself. Without its key, that is a guess for an encrypted store.
func WouldFollow(dir disk.Dir, url string, key *seal.Key) bool {
	if l, found, _ := readLink(dir, key); found || url == "" {
		return l.Follower
	}
	blank, _ := IsBlank(dir)
	return blank
}

// IsAttached reports whether DATA remembers a remote.
func IsAttached(dir disk.Dir) (bool, error) {
	_, found, err := readLink(dir, nil)
	return found, err
}
