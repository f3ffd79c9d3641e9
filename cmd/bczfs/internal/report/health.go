package report

import (
	"fmt"
	"io"
	"strings"
	"time"

	"bczfs/cmd/bczfs/internal/text"
	"bczfs/store"
)

const failingDisk = "the disk keeps losing data: copy DATA to another one"

func healthFact(h store.Health) string {
	parts := []string{"no damage is known"}
	if h.DamagedFiles > 0 {
		parts[0] = text.Count(h.DamagedFiles, "file has", "files have") + " LOST DATA"
	}
	if h.RepairedBytes > 0 {
		parts = append(parts, text.Bytes(h.RepairedBytes)+" has been repaired")
	}
	scrub := "no scrub has checked all the data yet"
	if h.LastScrub != nil {
		scrub = "the last scrub of all data ended " + h.LastScrub.UTC().Format(time.DateTime) + " UTC"
	}
	parity := "bad blocks can be mended"
	switch {
	case h.ParityPercent == 0:
		parity = "parity is off, so it cannot mend bad blocks"
	case h.UnprotectedBytes > 0:
		parity = text.Bytes(h.UnprotectedBytes) + " has no parity yet to mend it from"
	case h.DamagedFiles > 0:
		parity = "lesser damage elsewhere can still be mended"
	}
	return strings.Join(parts, "; ") + "\n" + parity + "\n" + scrub
}

func (e *exposition) addHealth(place string, h store.Health) {
	var lastScrub, failing float64
	if h.LastScrub != nil {
		lastScrub = float64(h.LastScrub.Unix())
	}
	if h.DiskFailing {
		failing = 1
	}
	e.add("repaired_bytes_total", "Damage that has been mended.", place, float64(h.RepairedBytes))
	e.add("damaged_files", "Files that are known to have lost data, in snapshots too.", place, float64(h.DamagedFiles))
	e.add("parity_bytes", "Space that parity takes.", place, float64(h.ParityBytes))
	e.add("unprotected_bytes", "Stored data that has neither parity nor a copy in a bucket.", place, float64(h.UnprotectedBytes))
	e.add("last_scrub_timestamp_seconds", "When the last scrub ended, or 0.", place, lastScrub)
	e.add("disk_failing", "1 if new damage keeps being found.", place, failing)
}

// lossAdvice says what to do about files that have lost data.
const lossAdvice = "put the segments back from a backup of DATA, or copy the files in again;\n" +
	"bczfs snapshot list shows which snapshots are damaged"

func damagedFiles(count int64) string {
	return text.Count(count, "file has", "files have") + " lost data"
}

func lossHeading(loss store.Loss) string {
	cause, where := loss.Segment+" is damaged beyond mending", []string{}
	if loss.Segment == "" {
		cause = "a repair has given data up"
	}
	if loss.LiveFiles > 0 {
		where = append(where, text.Count(loss.LiveFiles, "file", "files"))
	}
	if loss.SnapshotFiles > 0 {
		where = append(where, text.Count(loss.SnapshotFiles, "file", "files")+" in snapshots only")
	}
	return cause + ", which costs " + strings.Join(where, ", and ") + ":\n"
}

// Loss names the files that have lost data with one segment.
func Loss(loss store.Loss) string {
	lines := lossHeading(loss)
	for _, path := range loss.Paths {
		lines += "  " + text.Name(path) + "\n"
	}
	if more := loss.LiveFiles + loss.SnapshotFiles - int64(len(loss.Paths)); more > 0 {
		lines += fmt.Sprintf("  and %d more\n", more)
	}
	return lines
}

// Scrub says what a scrub has found, and what to do.
func Scrub(found store.ScrubReport) (lines string) {
	var mended, left int64
	for _, mend := range found.Mends {
		outcome := "mended"
		if mended++; !mend.Done {
			outcome, mended, left = "nothing is lost, but it is not mended: that takes a writable mount with some free space", mended-1, left+1
		}
		lines += text.Message(mend.Detail) + "\n  " + outcome + "\n"
	}
	for _, loss := range found.Losses {
		lines += Loss(loss)
	}
	var verdict []string
	if mended > 0 {
		verdict = append(verdict, "mended "+text.Count(mended, "problem", "problems"))
	}
	if left > 0 {
		verdict = append(verdict, "left "+text.Count(left, "problem", "problems"))
	}
	if files := found.Health.DamagedFiles; files > 0 {
		verdict = append(verdict, damagedFiles(files)+"\n"+lossAdvice)
	} else if verdict == nil {
		verdict = []string{"no damage"}
	}
	lines += "checked " + text.Bytes(found.CheckedBytes) + ": " + strings.Join(verdict, "; ") + "\n"
	if found.Health.DiskFailing {
		lines += failingDisk + "\n"
	}
	return lines
}

func WriteScrubJSON(w io.Writer, found store.ScrubReport) error {
	// A gob does not tell an empty list from none, and JSON does.
	found.Mends, found.Losses = append([]store.Mend{}, found.Mends...), append([]store.Loss{}, found.Losses...)
	return WriteJSON(w, found)
}
