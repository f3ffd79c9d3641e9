package report

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"bczfs/cmd/bczfs/internal/target"
	"bczfs/cmd/bczfs/internal/text"
	"bczfs/store"
)

func soundStore() Report {
	totals := store.Totals{Files: 2, LogicalBytes: 1 << 30, DataBytes: 100 << 20, StoredBytes: 20 << 20, BoundNs: 1e8, PredictedNs: 1e8}
	return Report{Place: target.Place{Path: "/mnt", Mount: "/mnt", Data: "/data"}, Live: "/mnt", Stats: store.Stats{
		Totals: totals, Policies: []store.PolicyStats{{Policy: "archive", Totals: totals}},
		Disk:   &store.DiskStats{TotalBytes: 25 << 20, IndexBytes: 5 << 20},
		Health: &store.Health{ParityPercent: 2}, Heat: &store.HeatStats{}, Optimiser: &store.OptimiserStats{},
	}}
}

func TestTheAnswersSayWhatTheDiskHoldsAndWhatToDo(t *testing.T) {
	for want, change := range map[string]func(*Report){
		"100 MiB in 2 files takes 25 MiB of disk, saving 75 MiB (75%)": func(*Report) {},
		"To do:  nothing":                     func(r *Report) { r.PendingBytes = 1 },
		"bczfs optimize --resume /mnt":        func(r *Report) { r.PendingBytes, r.Optimiser.Paused = 1, true },
		"bczfs optimize /data":                func(r *Report) { r.PendingBytes, r.Optimiser, r.Mount, r.Live = 1, nil, "", "" },
		"bczfs scrub /mnt":                    func(r *Report) { r.Health.DamagedFiles = 1 },
		"lesser damage elsewhere":             func(r *Report) { r.Health.DamagedFiles = 1 },
		"To do:  the disk under DATA is full": func(r *Report) { r.DiskFull = true },
		"bczfs remote status /mnt":            func(r *Report) { r.Remote = &store.RemoteStatus{Role: store.RoleTakenOver} },
		"only root and the user who":          func(r *Report) { r.Health, r.Heat, r.Disk, r.Optimiser = nil, nil, nil, nil },
		"To do:  nothing that you can":        func(r *Report) { r.Health, r.Heat, r.Disk, r.Optimiser = nil, nil, nil, nil },
		"slack=10% would spend 2.0 KiB": func(r *Report) {
			r.Heat.Auto = []store.AutoStats{{SlackBytes: 1024, Reads: 9, More: []store.MoreSlack{{SlackPercent: 10, SpentBytes: 2048}}}}
		},
		"bczfs policy set '/mnt/$(a b)' auto": func(r *Report) {
			r.Path, r.Mount = "/snapshot", "/snapshot"
			r.Heat.Suggestions = []store.Suggestion{{Action: store.SuggestPolicy, Path: "$(a b)", NewPolicy: "auto"}}
		},
	} {
		r := soundStore()
		change(&r)
		var plain, verbose strings.Builder
		if err := errors.Join(WriteText(&plain, r), WriteVerboseText(&verbose, r)); err != nil {
			t.Fatal(err)
		}
		if !strings.Contains(plain.String(), want) || strings.Contains(plain.String(), "BOUND") || !strings.Contains(verbose.String(), "BOUND") {
			t.Errorf("want %q in:\n%s", want, &plain)
		}
		for line := range strings.Lines(verbose.String()) {
			if len(line) > text.Width+1 {
				t.Errorf("this line is too wide: %s", line)
			}
		}
	}
}

func TestThePageSortsBySizeAndFoldsAllButTheLargeAndTheHot(t *testing.T) {
	const count = maxFolders + 100
	r := Report{Stats: store.Stats{Directories: []store.PathStats{{Path: ".", Totals: store.Totals{StoredBytes: count * (count - 1) / 2}, Reads: 10}}}}
	for i := range int64(count) {
		r.Directories = append(r.Directories, store.PathStats{Path: fmt.Sprint(i), Totals: store.Totals{Files: 1, StoredBytes: i}})
	}
	r.Directories[1].Reads = 10
	rows := r.tree().Children
	if len(rows) != maxSiblings+1 {
		t.Fatalf("there are %d rows", len(rows))
	}
	hot, group := rows[maxSiblings-1], rows[maxSiblings]
	if rows[0].StoredBytes != count-1 || rows[1].StoredBytes != count-2 || hot.Name != "0" || hot.Heat != "100%" {
		t.Errorf("the first is %+v, and the last %+v", rows[0], hot)
	}
	var files int64
	for _, row := range group.Children {
		files += row.Files
	}
	if group.Files != count-maxSiblings || files != group.Files || len(group.Children) > maxFolders {
		t.Errorf("%q has %d files, and %d in its %d rows", group.Name, group.Files, files, len(group.Children))
	}
}
