package index

import (
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"

	"bczfs/store/internal/disk"
)

// testdata/halfway is an index of format 2, left as by a crash between two steps of a checkpoint. It is never written again.
var newGolden = flag.String("golden", "", "write an index with half a checkpoint to this new directory")

func goldenRecords(value string) map[string]string {
	records := map[string]string{}
	for i := range 100 {
		records[fmt.Sprintf("k%03d", i)] = fmt.Sprint(i, strings.Repeat(value, 10))
	}
	return records
}

func writeGolden(t *testing.T, dir disk.Dir) {
	must(t, os.Mkdir(dir.Path("."), 0o700))
	must(t, Create(dir, nil))
	leaveHalfway(t, openForTest(t, dir))
}

func leaveHalfway(t *testing.T, db *DB) {
	for _, value := range []string{"old", "new"} {
		must(t, db.Checkpoint())
		must(t, db.Update(func(tx *Tx) error {
			for key, value := range goldenRecords(value) {
				tx.Put(key, []byte(value))
			}
			return nil
		}))
		must(t, db.Commit())
	}
	_, err := db.tree.applySome(LastPerKey(db.logged), 1, db.journal.end, true)
	must(t, err)
	must(t, db.tree.bolt.Close())
}

func TestHalfDoneCheckpointOfFormat2IsFinished(t *testing.T) {
	if *newGolden != "" {
		writeGolden(t, disk.OS(*newGolden))
	}
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS("testdata/halfway")))
	expectHalfway(t, openForTest(t, disk.OS(dir)))
}

func expectHalfway(t *testing.T, db *DB) {
	defer db.Close()
	if state := db.tree.state; !state.applied.before(state.reached) || state.reached != db.journal.end {
		t.Fatalf("the tree is at %+v, and the journal ends at %+v", state, db.journal.end)
	}
	expectRange(t, db, goldenRecords("new"), "", lastKey)
	must(t, db.Checkpoint())
	expectRange(t, db, goldenRecords("new"), "", lastKey)
}
