package index

import (
	"errors"

	"bczfs/store/internal/disk"
	"bczfs/store/internal/seal"
)

// Fits is false if the index in dir has sound frames, and yet nothing of it opens with a key, or with none if that is nil.
// It is then another key's, and must not be taken for damaged. Another process may have it open.
func Fits(dir disk.Dir, key *seal.Key) bool {
	hasFrames := false
	opens := func(name string, role chainRole) bool {
		frames, file, err := openFrames(dir, name)
		if err != nil {
			return false
		}
		defer file.Close()
		payload, err := frames.next()
		if errors.Is(err, errBadFrame) {
			_, _ = frames.skipToFrame() // Without one, next fails again.
			payload, err = frames.next()
		}
		if err != nil {
			return false
		}
		hasFrames = true
		payload, err = (&chain{key: key, role: role}).open(payload)
		return err == nil && (key != nil || isPlain(payload, role))
	}
	if opens(copyName, copyRole) {
		return true
	}
	files, _ := journalFiles(dir) // Opening the index reports that.
	for _, number := range files {
		if opens(journalName(number), journalRole) {
			return true
		}
	}
	t, err := openTree(dir, key, true)
	if err == nil {
		_ = t.close() // It was only read.
	}
	// A sealed state has no checksum that would tell its damage from another key.
	return err == nil || !hasFrames && (key == nil || !errors.Is(err, errBadBlock))
}

// isPlain tells a payload from a sealed one.
func isPlain(payload []byte, role chainRole) bool {
	decode := decodeChanges
	if role == copyRole {
		decode = Inflate
	}
	_, err := decode(payload)
	return err == nil || len(payload) < chainOverhead
}
