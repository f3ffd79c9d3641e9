package store

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"testing"

	"bczfs/internal/s3test"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/collector"
	"bczfs/store/internal/index"
	"bczfs/store/internal/record"
)

// traffic sums the requests for segments since the last call.
func (m *machine) traffic() (requests int, up, down int64) {
	for _, r := range m.proxy.Requests() {
		if strings.Contains(r.Key, "/data/") {
			requests, up, down = requests+1, up+r.Up, down+r.Down
		}
	}
	m.proxy.Reset()
	return requests, up, down
}

func TestColdReadsTakeFewRequests(t *testing.T) {
	t.Parallel()
	const size = 32 << 20
	site := newSite(t)
	m := site.evicted(map[string][]byte{"file": noise(1, size)})
	ino, into := m.ino("file"), make([]byte, 128<<10)
	for _, offset := range []int64{5 << 20, 30 << 20, 17<<20 - 4096} {
		_, err := m.Read(m.t.Context(), ino, offset, into[:4096])
		if requests, _, down := m.traffic(); err != nil || requests != 1 || down > 1<<20 {
			t.Errorf("4 KiB at %d took %d requests and %d bytes: %v", offset, requests, down, err)
		}
	}
	for offset := int64(0); offset < size; offset += int64(len(into)) {
		_, err := m.Read(m.t.Context(), ino, offset, into)
		m.must(err)
	}
	if requests, _, down := m.traffic(); requests > 32 || down > size {
		t.Errorf("a pass took %d requests and %d bytes", requests, down)
	}
}

func TestScatteredFileIsFetchedAheadInItsOwnOrder(t *testing.T) {
	t.Parallel()
	const pieces, piece = 24, 1 << 20
	site, data := newSite(t), noise(1, pieces*piece)
	writer := site.writer()
	ino := writer.put("file", nil)
	// Backwards, so that what follows a piece in its segment has been read already.
	for offset := int64(len(data)) - piece; offset >= 0; offset -= piece {
		writer.must(errors.Join(writer.Write(ino, offset, data[offset:][:piece]), writer.SyncAll()))
	}
	writer.close()
	m, into := site.follower(), make([]byte, 128<<10)
	for offset := int64(0); offset < piece; offset += int64(len(into)) {
		_, err := m.Read(t.Context(), ino, offset, into)
		m.must(err)
	}
	eventually(t, "the next pieces are here", func() bool {
		near := true
		m.must(m.catalog.EachSlice(t.Context(), ino, 4*piece, func(tx *catalog.Tx, slice record.Slice) bool {
			near = m.blobs.IsNear(tx.Extent(slice.Extent))
			return near && slice.End() < 7*piece
		}))
		return near
	})
	m.close()
	if _, _, down := m.traffic(); down > 10*piece {
		t.Errorf("reading one piece fetched %d bytes", down)
	}
	m.mount().expect("file", data)
}

func TestSmallChangeToALargeIndexSendsLittle(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.writerWithoutParity()
	for i := range 5000 {
		m.put(fmt.Sprint(i), nil)
	}
	m.must(m.collect(t.Context(), collector.Routine, index.Tight))
	m.remount()
	// A sync lists any keys, and checks both copies. So does a recovery, once it has unlocked and once before.
	forKeys := ifEncrypted(t, 3)
	for i := range 100 {
		m.proxy.Reset()
		m.put(fmt.Sprint("new", i), prose(1, 100))
		m.publish()
		// Now and then the changes get a new base, which keeps a recovery short.
		if counts := m.proxy.Counts(); (counts.Up > 2000 || counts.ByKind[s3test.Put] != 5 || counts.Requests > 8+forKeys) && i%47 > 2 && i%47 < 45 {
			t.Fatalf("change %d took %+v", i, counts)
		}
	}
	if counts := site.follower().proxy.Counts(); counts.Requests > 55+2*forKeys {
		t.Errorf("a recovery took %d requests", counts.Requests)
	}
}

func TestDataThatDiesWithinTheLagIsNotUploaded(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.writerWithoutParity()
	m.put("file", prose(1, 2<<20))
	m.optimize()
	m.publish()
	if _, up, _ := m.traffic(); up > m.stats("file").StoredBytes {
		t.Errorf("it uploaded %d bytes for %d", up, m.stats("file").StoredBytes)
	}
}

func TestSyncGivesMuchNewDataTheQuickPassFirst(t *testing.T) {
	t.Parallel()
	site, data := newSite(t), prose(1, 1<<20)
	m := site.writer()
	m.setPolicy(".", "balanced,effort=quick")
	leftAlone := func(what string) {
		t.Helper()
		m.must(m.SyncAll())
		m.presync(t.Context())
		if stats := m.stats("."); stats.WrittenBytes != stats.DataBytes {
			t.Fatalf("%s was optimised", what)
		}
	}
	m.put("little", data)
	leftAlone("a little data")
	for i := 0; m.segments.Unsent() < presyncBytes; i++ {
		m.put(fmt.Sprint(i), data)
		m.must(m.SyncAll())
	}
	m.SetOptimiser(0, true)
	leftAlone("a paused store")
	m.SetOptimiser(0, false)
	m.publish()
	if _, up, _ := m.traffic(); up > presyncBytes/2 {
		t.Errorf("a sync of one file's copies uploaded %d bytes", up)
	}
	m.optimize()
	m.expectSettled()
	m.expectNoLeaks()
	site.follower().expect("1", data)
}

func TestFreezeWaitsForTheQuickPassOfASync(t *testing.T) {
	t.Parallel()
	m := newSite(t).writer()
	for i := uint64(0); m.segments.Unsent() < presyncBytes; i++ {
		m.put(fmt.Sprint(i), prose(i, 1<<20))
		m.must(m.SyncAll())
	}
	synced, done := context.WithCancel(t.Context())
	go func() {
		defer done()
		m.presync(t.Context())
	}()
	for !m.optimiser.Status().Running && synced.Err() == nil {
		runtime.Gosched()
	}
	m.must(m.Freeze())
	if m.optimiser.Status().Running {
		t.Error("the optimiser is at work in a frozen store")
	}
	<-synced.Done()
}

func TestBackgroundSparesTheBucket(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.writer()
	m.optimiser.Settle = 0
	background := func() (up, down int64) {
		t.Helper()
		m.traffic()
		for range 2 {
			_, err := m.bothStages()
			m.must(err)
			m.must(m.collect(t.Context(), collector.Routine, index.Routine))
		}
		m.publish()
		_, up, down = m.traffic()
		return up, down
	}
	m.put("quick", prose(1, 1<<20))
	m.must(m.SyncAll())
	_, err := m.optimiser.Background(t.Context(), catalog.QuickStage)
	m.must(err)
	// The noise is stored in the background, and a collection beside that would cut its segment in two.
	m.must(m.collect(t.Context(), collector.Thorough, index.Routine))
	m.put("noise", noise(1, 4<<20))
	m.publish()
	m.evictAll()
	m.must(m.Punch(m.ino("noise"), 0, 1792<<10))
	if up, down := background(); up+down > 0 {
		t.Errorf("for a few percent it uploaded %d bytes and downloaded %d", up, down)
	}

	// Data that was uploaded as it was written gains much, and is uploaded only once more.
	m.put("fresh", prose(2, 1<<20))
	m.publish()
	m.evictAll()
	m.traffic()
	_, err = m.optimiser.Background(t.Context(), catalog.QuickStage)
	m.must(err)
	m.publish()
	if requests, _, _ := m.traffic(); requests > 0 {
		t.Errorf("the quick pass took %d requests", requests)
	}
	if background(); m.stats("fresh").PendingBytes > 0 || m.stats("quick").PendingBytes == 0 {
		t.Errorf("%d fresh bytes are pending, and %d quick ones", m.stats("fresh").PendingBytes, m.stats("quick").PendingBytes)
	}

	m.setPolicy("quick", "hot")
	if background(); m.stats("quick").PendingBytes > 0 {
		t.Error("a new policy was not followed")
	}
	m.optimize()
	m.expectSettled()
}
