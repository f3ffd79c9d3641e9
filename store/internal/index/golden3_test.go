package index

import (
	"flag"
	"log/slog"
	"os"
	"testing"

	"bczfs/store/internal/disk"
	"bczfs/store/internal/seal"
)

// testdata/halfway-sealed is as testdata/halfway, for an encrypted store of format 3. It is never written again.
var newGolden3 = flag.String("golden3", "", "write a sealed index with half a checkpoint to this new directory: "+
	"rm -r store/internal/index/testdata/halfway-sealed && go test ./store/internal/index -run OfFormat3 -golden3 testdata/halfway-sealed")

var golden3Key = seal.NewKey([seal.MasterBytes]byte([]byte("the master key of the fixture...")))

func openGolden3(t *testing.T, dir disk.Dir) *DB {
	db, err := Open(dir, Options{Key: golden3Key, SyncData: func() error { return nil }, NeedsTidy: func() {}, Log: slog.New(slog.DiscardHandler)})
	must(t, err)
	return db
}

func TestHalfDoneSealedCheckpointOfFormat3IsFinished(t *testing.T) {
	if *newGolden3 != "" {
		dir := disk.OS(*newGolden3)
		must(t, os.Mkdir(*newGolden3, 0o700))
		must(t, Create(dir, golden3Key))
		leaveHalfway(t, openGolden3(t, dir))
		must(t, disk.IgnoreMissing(dir.Remove("reserve")))
	}
	expectHalfway(t, openGolden3(t, copyOfDir(t, disk.OS("testdata/halfway-sealed"))))
}
