package store

import (
	"fmt"
	"testing"

	"bczfs/store/internal/record"
)

func (f *fixture) heatOf(name string) *HeatStats { return f.stats(name).Heat }

func TestStatsShowsWhatTheSlackBuys(t *testing.T) {
	t.Parallel()
	f, data := newAuto(t, "5%")
	f.optimize()
	cold := f.liveBytes()
	f.readWindow("file", data, 1, 600)
	for _, window := range []int{0, 2, 3, 4, 5} {
		f.readWindow("file", data, window, 60)
	}
	before := f.heatOf(".").Auto[0]
	if before.SpentBytes != 0 || before.WarmShare != 0 || before.ReadNs != before.ColdReadNs || before.PlannedReadNs >= before.ReadNs {
		t.Errorf("with all data cold: %+v", before)
	}
	f.optimize()
	warm, grown := len(f.warmWindows()), f.liveBytes()-cold

	// The counts are in the index, for those who only read it.
	dir := f.dir
	f.close()
	readOnly, err := open(dir, Options{ReadOnly: true, Unlocker: unlockerFor(t)}, openMode{})
	f.must(err)
	f.Store = readOnly
	heat := f.heatOf(".")
	auto := heat.Auto[0]
	if len(heat.Hottest) != 1 || heat.Hottest[0].Path != "file" || heat.Reads < 850 || heat.Reads > 900 || heat.ReadNs-auto.ReadNs > 1 || len(heat.Suggestions) > 0 {
		t.Errorf("the heat is %+v", heat)
	}
	share := float64(540+60*warm) / 900
	if auto.SpentBytes != grown || grown > auto.SlackBytes || auto.SlackBytes < cold*49/1000 || auto.SlackBytes > cold/20 ||
		auto.WarmShare < share-0.02 || auto.WarmShare > share+0.02 || auto.ReadNs >= auto.ColdReadNs || auto.ColdReadNs/100 != before.ColdReadNs/100 {
		t.Errorf("with %d windows warm, %d bytes have grown by %d: %+v", warm, cold, grown, auto)
	}
	if len(auto.More) == 0 || auto.More[0].ReadNs >= auto.ReadNs || auto.More[0].SpentBytes <= auto.SlackBytes {
		t.Errorf("more slack buys %+v", auto.More)
	}
	if stats, err := f.Stats(t.Context(), f.ino("."), StatsQuery{Depth: 1, Viewer: Viewer{Restricted: true, ReadsAll: true}}); err != nil || stats.Heat != nil || stats.Directories[0].Reads != 0 {
		t.Errorf("another user sees %+v, %v", stats, err)
	}
}

func TestStatsFindsTheHeatAndSuggestsOnlyWhatHelps(t *testing.T) {
	t.Parallel()
	f, data := newFixture(t), phrases(1, 1, autoWindows*autoWindow)
	f.mkdir("old", "archive,extent=1MiB")
	f.mkdir("old/db", "")
	f.mkdir("src", "")
	f.put("old/db/file", data)
	for i := range uint64(100) {
		f.put(fmt.Sprint("src/", i), phrases(2, i, 9000))
	}
	f.optimize()
	expectAdvice := func(want string) {
		t.Helper()
		var got string
		for _, s := range f.heatOf(".").Suggestions {
			got += fmt.Sprint(s.Action, " ", s.Path, " ", s.NewPolicy)
		}
		if got != want {
			t.Errorf("the advice is %q, want %q, for %+v", got, want, f.heatOf("."))
		}
	}
	for i := range 100 {
		_, err := f.readAt(fmt.Sprint("src/", i), 4096, 100)
		f.must(err)
	}
	f.readWindow("old/db/file", data, 2, 100)
	expectAdvice("")
	f.readWindow("old/db/file", data, 2, 400)
	expectAdvice("policy set old auto")

	stats, err := f.Stats(t.Context(), f.ino("."), StatsQuery{Depth: 1})
	f.must(err)
	if hot := stats.Heat.Hottest; len(hot) != 2 || hot[0].Path != "old/db/file" || hot[0].Directory || hot[1].Path != "src" || !hot[1].Directory || hot[1].Reads != 100 ||
		int64(stats.Directories[1].Reads) != hot[0].Reads || f.heatOf("old/db/file").Reads != hot[0].Reads || f.heatOf("src").Reads != 100 {
		t.Errorf("the hottest are %+v, and the directories %+v", hot, stats.Directories)
	}
	for _, window := range []int{0, 1, 3, 4, 5} {
		f.readWindow("old/db/file", data, window, 500)
	}
	expectAdvice("policy set old balanced")

	f.take("kept")
	f.remove("old/db/file")
	f.must(f.orphans.Reap(t.Context()))
	if expectAdvice(""); f.heatOf(".").Hottest[0].Path != ".bczfs/snapshots" || f.heatOf("old").Reads != 0 {
		t.Errorf("with the file only in a snapshot, the heat is %+v", f.heatOf("."))
	}
}

func TestAFilesReportCountsItsBlocksAndDictionary(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	for i := range uint64(400) {
		f.put(fmt.Sprint(i), phrases(2, i, 9000))
	}
	f.optimize()
	file := f.stats("7").File
	slice := file.Slices[0]
	if slice.Dictionary == 0 || slice.BlockBytes >= slice.ExtentBytes || file.Dictionaries != 1 || file.DictionaryBytes <= 0 {
		t.Fatalf("the file is %+v", file)
	}
	dictionary, err := f.catalog.Extent(record.ExtentID(slice.Dictionary))
	f.must(err)
	if block := slice.PredictedNs * slice.BlockBytes / slice.ExtentBytes; file.ReadNs < dictionary.PredictedNs+block || file.ReadNs > dictionary.PredictedNs+2*block+1 {
		t.Errorf("it takes %d ns, a block %d, and the dictionary %d", file.ReadNs, block, dictionary.PredictedNs)
	}
}
