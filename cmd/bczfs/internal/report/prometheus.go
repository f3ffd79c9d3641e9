package report

import (
	"cmp"
	"fmt"
	"io"
	"strconv"
	"strings"

	"bczfs/cmd/bczfs/internal/text"
	"bczfs/store"
)

// exposition gathers samples by metric, since the format wants each metric's together.
type exposition struct {
	names   []string
	samples map[string]*strings.Builder
}

func (e *exposition) add(name, help, labels string, value float64) {
	name = "bczfs_" + name
	if e.samples[name] == nil {
		kind := "gauge"
		if strings.HasSuffix(name, "_total") {
			kind = "counter"
		}
		e.names, e.samples[name] = append(e.names, name), &strings.Builder{}
		fmt.Fprintf(e.samples[name], "# HELP %s %s\n# TYPE %[1]s %[3]s\n", name, help, kind)
	}
	fmt.Fprintf(e.samples[name], "%s{%s} %s\n", name, labels, strconv.FormatFloat(value, 'f', -1, 64))
}

// label goes through text.Name, which leaves only valid, printable UTF-8 and keeps different names different.
func label(name, value string) string {
	return name + `="` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(text.Name(value)) + `"`
}

func seconds(ns int64) float64 { return float64(ns) / 1e9 }

// WritePrometheus writes the reports in the format of the node exporter's textfile collector.
func WritePrometheus(w io.Writer, reports ...Report) error {
	e := &exposition{samples: map[string]*strings.Builder{}}
	for _, r := range reports {
		place := label("path", r.Path)
		for _, p := range r.Policies {
			e.addPolicy(place+","+label("policy", p.Policy), p)
		}
		for _, dir := range r.Directories {
			labels := place + "," + label("directory", dir.Path)
			e.add("directory_logical_bytes", "Size of the files under a directory.", labels, float64(dir.LogicalBytes))
			e.add("directory_stored_bytes", "Space that the files under a directory take.", labels, float64(dir.StoredBytes))
			if r.Heat != nil {
				e.add("directory_heat", "Recent small reads of the files under a directory.", labels, dir.Reads)
			}
		}
		e.addOwners(place, r.Owners)
		e.addQuotas(place, r.Quotas)
		if disk := r.Disk; disk != nil {
			e.add("disk_bytes", "Space that DATA takes.", place, float64(disk.TotalBytes))
			e.add("index_bytes", "Space that the index, its copy and its journal take.", place, float64(disk.IndexBytes))
			e.add("reclaimable_bytes", "Deleted data that is still on the disk.", place, float64(disk.ReclaimableBytes))
			e.add("reserved_bytes", "Space that fallocate has granted and that is not written yet.", place, float64(disk.ReservedBytes))
			e.add("shared_bytes", "Saving from storing identical data once.", place, float64(disk.SharedBytes))
			held := cmp.Or(r.Snapshots, &store.SnapshotStats{})
			e.add("snapshots", "Snapshots.", place, float64(held.Count))
			e.add("snapshot_bytes", "Space taken by data that files no longer have and snapshots do.", place, float64(held.StoredBytes))
		}
		if r.Heat != nil {
			e.addHeat(place, r.Heat)
		}
		if r.Health != nil {
			e.addHealth(place, *r.Health)
		}
		e.addTrouble(place, r.SnapshotTrouble)
		if r.Remote != nil {
			e.addRemote(place, *r.Remote)
		}
		if cache := r.Cache; cache != nil {
			e.add("cache_hits_total", "Reads served from the cache of decoded extents.", place, float64(cache.Hits))
			e.add("cache_misses_total", "Reads that had to load an extent.", place, float64(cache.Misses))
			e.add("cache_bytes", "Memory that the cache holds.", place, float64(cache.Bytes))
		}
	}
	var all strings.Builder
	for _, name := range e.names {
		all.WriteString(e.samples[name].String())
	}
	_, err := io.WriteString(w, all.String())
	return err
}

const lowerBoundHelp = "Estimate of the least space that a closer search of the same extents and matches would reach within their bounds. " +
	"Data as written counts as stored, and quick data as nothing."

func (e *exposition) addPolicy(labels string, p store.PolicyStats) {
	e.add("files", "Regular files.", labels, float64(p.Files))
	e.add("logical_bytes", "Size of the files.", labels, float64(p.LogicalBytes))
	e.add("stored_bytes", "Space that the files take.", labels, float64(p.StoredBytes))
	e.add("lower_bound_bytes", lowerBoundHelp, labels, float64(p.LowerBoundBytes))
	e.add("pending_bytes", "Data not yet encoded under its policy.", labels, float64(p.PendingBytes))
	e.add("written_bytes", "Pending data that is as it was written.", labels, float64(p.WrittenBytes))
	e.add("quick_bytes", "Pending data that has had the quick pass.", labels, float64(p.QuickBytes))
	e.add("missed_bytes", "Data whose bound could not be met.", labels, float64(p.MissedBytes))
	e.add("bound_seconds", "Bound on the time to decode all data once.", labels, seconds(p.BoundNs))
	e.add("predicted_seconds", "Predicted time to decode all data once.", labels, seconds(p.PredictedNs))
	e.add("decoded_bytes_total", "Data decoded for readers.", labels, float64(p.Decodes.Bytes))
	e.add("decode_seconds_total", "Measured time of that decoding.", labels, seconds(p.Decodes.MeasuredNs))
	e.add("decode_predicted_seconds_total", "Predicted time of that decoding.", labels, seconds(p.Decodes.PredictedNs))
}
