package report

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"slices"
	"time"
	"unicode/utf8"

	"github.com/dustin/go-humanize"

	"bczfs/cmd/bczfs/internal/text"
	"bczfs/store"
)

func SnapshotTable(list []store.Snapshot) string {
	rows := [][]string{{"NAME", "TIME (UTC)", "SIZE", "FREES"}}
	damaged := slices.ContainsFunc(list, func(s store.Snapshot) bool { return s.SnapshotSize != nil && s.DamagedFiles > 0 })
	if damaged {
		rows[0] = append(rows[0], "DAMAGED FILES")
	}
	for _, snapshot := range list {
		row := []string{text.Name(snapshot.Name), snapshot.Time.UTC().Format(time.DateTime), "-", "-"}
		if size := snapshot.SnapshotSize; size != nil {
			row[2], row[3] = text.Bytes(size.LogicalBytes), text.Bytes(size.ExclusiveBytes)
		}
		if damaged {
			row = append(row, humanize.Comma(snapshot.DamagedFiles))
		}
		rows = append(rows, row)
	}
	return text.Table(rows)
}

// WriteChanges writes a line for each. A directory's path ends in a slash. Programs read these lines, so only verbose adds a column.
func WriteChanges(w io.Writer, changes []store.Change, verbose bool) error {
	buffered := bufio.NewWriter(w)
	for _, change := range changes {
		if change.IsDir && change.Path != "/" {
			change.Path += "/"
		}
		if fmt.Fprintf(buffered, "%-8s", change.Kind); verbose {
			fmt.Fprintf(buffered, "%-9s", cmp.Or(change.Differs, "-"))
		}
		fmt.Fprintln(buffered, text.Name(change.Path))
	}
	return buffered.Flush()
}

// VersionTable has a row for each version that a snapshot has, and one for the present.
func VersionTable(versions []store.Version) string {
	rows := [][]string{{"SNAPSHOT", "CHANGE", "SIZE", "MODIFIED (UTC)"}}
	for _, version := range versions {
		change, size, modified := cmp.Or(string(version.Differs), string(version.Kind)), "-", "-"
		if attr := version.VersionAttr; attr != nil {
			if modified = attr.Modified.Format(time.DateTime); !attr.IsDir {
				size = text.Bytes(attr.Size)
			}
		}
		if len(version.Snapshots) > 0 {
			rows = append(rows, []string{text.Name(version.Snapshots[0].Name), change, size, modified})
			change = "none"
		}
		if version.Present {
			rows = append(rows, []string{"(now)", change, size, modified})
		}
	}
	return text.Table(rows)
}

type jsonVersion struct {
	store.Version
	Snapshots []jsonSnapshot `json:"snapshots"`
}

type jsonSnapshot struct {
	store.Snapshot
	Exact []byte `json:"name_base64,omitempty"`
}

type jsonChange struct {
	store.Change
	Exact []byte `json:"path_base64,omitempty"`
}

// exact returns a name that JSON cannot hold, and nil for any other.
func exact(name string) []byte {
	if utf8.ValidString(name) {
		return nil
	}
	return []byte(name)
}

func jsonSnapshots(list []store.Snapshot) []jsonSnapshot {
	all := make([]jsonSnapshot, len(list))
	for i, snapshot := range list {
		all[i] = jsonSnapshot{snapshot, exact(snapshot.Name)}
	}
	return all
}

func WriteSnapshotsJSON(w io.Writer, list []store.Snapshot) error {
	return WriteJSON(w, jsonSnapshots(list))
}

func WriteVersionsJSON(w io.Writer, versions []store.Version) error {
	all := make([]jsonVersion, len(versions))
	for i, version := range versions {
		all[i] = jsonVersion{version, jsonSnapshots(version.Snapshots)}
	}
	return WriteJSON(w, all)
}

func WriteChangesJSON(w io.Writer, changes []store.Change) error {
	all := make([]jsonChange, len(changes))
	for i, change := range changes {
		all[i] = jsonChange{change, exact(change.Path)}
	}
	return WriteJSON(w, all)
}
