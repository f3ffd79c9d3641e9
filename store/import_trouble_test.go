package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"

	"bczfs/internal/parcel"
	"bczfs/store/internal/disk"
)

// loseAndNotice ruins a file, and lets a read find that out.
func (f *fixture) loseAndNotice(name string) {
	f.must(f.SyncAll())
	f.ruin(f.extentsOf(name)...)
	f.open(disk.OS(f.data))
	if _, err := f.readAt(name, 0, 1); !errors.Is(err, ErrUnreadable) {
		f.t.Fatalf("the read gives %v", err)
	}
}

func TestImportDoesNotCountADamagedFileAsThere(t *testing.T) {
	t.Parallel()
	f, files := newFixture(t), tree{"lost": string(noise(1, 300<<10))}
	f.must(f.importTree("in", files).err)
	f.take("before")
	f.loseAndNotice("in/lost")
	files["sound"] = "sound"
	if result := f.importTree("in", files); result.err != nil || result.Present != 0 || !slices.Equal(result.skipped, []string{"lost"}) {
		t.Errorf("got %+v", result)
	}
	result := f.importWith(ImportRequest{ImportOptions: ImportOptions{Replace: true}, To: Place{Dir: Root, Path: "in"}}, func(out *parcel.Writer) {
		for name, data := range files {
			sendFile(out, fileEntry(name, int64(len(data))), []byte(data))
		}
	})
	if result.err != nil || result.Files != 1 || result.Present != 1 {
		t.Errorf("with Replace: got %+v", result)
	}
	f.expect("in/lost", []byte(files["lost"]))
	f.optimize()
	f.expect(in("before", "in/lost"), []byte(files["lost"]))
}

func TestImportDoesNotGoOnFromADamagedPartialFile(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	begin := func() (from int64) {
		f.must(f.importStream("", func(out *parcel.Writer) {
			e := fileEntry("file", minPartialBytes)
			e.Ask = true
			from, _ = out.Send(e)
			_ = out.Run(from, noise(1, parcel.MaxRunBytes))
			out.EndFile(false)
			_ = out.Abandon()
		}).err)
		return from
	}
	begin()
	for partial := range f.tree() {
		f.loseAndNotice(partial)
	}
	if from := begin(); from != 0 {
		t.Errorf("it went on from %d", from)
	}
}

// manyBatches has a link that cannot be made, and then more files than all imports' batches hold.
func manyBatches() *bytes.Buffer {
	var stream bytes.Buffer
	out := parcel.NewWriter(&stream, nil)
	_, _ = out.Send(&parcel.Entry{Kind: parcel.Link, Path: "link", Target: "nothing"})
	for i := range 8000 {
		sendFile(out, fileEntry(fmt.Sprint(i), 0), nil)
	}
	_ = out.Close()
	return &stream
}

func TestAnImportThatIsNotHeardHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	ctx, cancel := context.WithCancel(t.Context())
	stuck, ended := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(ended)
		_, _ = f.Import(ctx, ImportRequest{To: Place{Dir: Root, Path: "slow"}, Stream: manyBatches(), Hear: func(ImportNews) {
			close(stuck)
			<-ctx.Done()
		}})
	}()
	<-stuck
	if copied, err := f.Import(ctx, ImportRequest{To: Place{Dir: Root, Path: "other"}, Stream: manyBatches(), Hear: func(ImportNews) {}}); err != nil || copied.Files != 8000 {
		t.Errorf("got %+v, %v", copied, err)
	}
	cancel()
	<-ended
}

func TestAnImportThatWaitsForARestoreHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	f := changedSinceSnapshot(t)
	f.mkdir("other", "")
	done := make(chan error, 1)
	run := func(to string) error {
		_, err := f.Import(t.Context(), ImportRequest{To: Place{Dir: Root, Path: to}, Stream: manyBatches(), Hear: func(ImportNews) {}})
		return err
	}
	f.midRestore(func() {
		go func() { done <- run("top") }()
		f.must(run("other"))
	})
	f.must(errors.Join(f.Restore(t.Context(), Root, "top", "s", func(Snapshot) {}), <-done))
}
