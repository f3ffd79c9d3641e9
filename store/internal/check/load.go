package check

import (
	"errors"
	"fmt"
	"math/rand/v2"

	"bczfs/policies"
	"bczfs/store/internal/index"
	"bczfs/store/internal/record"
)

// model is the primary records in memory.
type model struct {
	counters record.Counters
	policies map[record.PolicyID]string
	// counted holds the policies that have a count of their users. Those from format 1 have none.
	counted map[record.PolicyID]bool
	nodes   map[uint64]*node
	extents map[record.ExtentID]*record.Extent
	history
	// hints are records that steer background work. They are kept if what they name exists.
	hints []hint
	// remote holds the records about the bucket and the store's health, which nothing else could tell again.
	remote   []pair
	problems []Problem
	// found is lost+found, once it is needed.
	found *found
	// reported holds the place in problems of each file that has lost data, and lostIn the segment that it was in.
	reported map[uint64]int
	lostIn   map[uint64]string
	// dropped has the slices that files have lost to damaged extents.
	dropped map[*node][]record.Slice
	marks   []mark
}

type node struct {
	ino uint64
	record.Inode
	entries []record.Entry
	slices  []record.Slice
	xattrs  []pair

	reservations record.Ranges

	// parent and name give the first path by which the node was reached.
	parent  *node
	name    string
	reached bool
}

type hint struct {
	pair
	table record.Table
	id    uint64
}

func newModel() *model {
	return &model{
		counters: record.Counters{Salt: rand.Uint64()},
		policies: map[record.PolicyID]string{record.DefaultPolicy: policies.Policy{}.String()},
		counted:  map[record.PolicyID]bool{},
		nodes:    map[uint64]*node{},
		extents:  map[record.ExtentID]*record.Extent{},
		reported: map[uint64]int{},
		lostIn:   map[uint64]string{},
		dropped:  map[*node][]record.Slice{},
		history:  history{snapshots: map[record.SnapshotID]*record.Snapshot{}, kept: map[uint64]map[record.Item]versions{}, unmatched: map[string]bool{}},
	}
}

func (m *model) report(path, detail, remedy string) {
	m.problems = append(m.problems, Problem{Path: path, Detail: detail, Remedy: remedy})
}

// reportLoss is report for a loss of unknown size.
func (m *model) reportLoss(path, detail, remedy string) {
	m.problems = append(m.problems, Problem{Path: path, Detail: detail, Remedy: remedy, Unmeasured: true})
}

func (m *model) load(tx *index.Tx) error {
	bad := 0
	for key, value := range tx.All() {
		if m.loadRecord(key, value) != nil {
			bad++
		}
	}
	if bad > 0 {
		m.reportLoss("", fmt.Sprintf("%d records of the index are malformed or belong to nothing", bad), "removed")
	}
	return nil
}

var errStray = errors.New("stray record")

func (m *model) loadRecord(key string, value []byte) error {
	table := record.Table(key[0])
	if key == record.In(record.CountersTable).String() {
		counters, err := record.DecodeCounters(value)
		if err == nil {
			m.counters = counters
		}
		return err
	}
	if key == record.In(record.ScheduleTable).String() {
		_, err := record.DecodeSchedule(value)
		if err == nil {
			m.schedule = value
		}
		return err
	}
	if table == record.ObjectTable || table == record.LedgerTable || table == record.HealthTable {
		m.remote = append(m.remote, pair{key, value})
		return nil
	}
	id, rest, ok := record.CutNumber(key[1:])
	if !ok {
		return errStray
	}
	switch table {
	case record.NodeTable:
		return m.loadNodeRecord(id, rest, value)
	case record.ReservationTable:
		return m.loadReservation(id, rest, value)
	case record.ChangeTable:
		m.unmatched[record.Item(rest).KeptKey(record.SnapshotID(id))] = true
	case record.KeptTable:
		return m.loadVersion(key, value)
	case record.SnapshotTable:
		snapshot, err := record.DecodeSnapshot(id, value)
		if err == nil {
			m.snapshots[snapshot.ID] = &snapshot
		}
		return err
	case record.PolicyTable:
		if rest == string(record.UsersPart) {
			m.counted[record.PolicyID(id)] = record.PolicyID(id) > record.DefaultPolicy
			return nil
		}
		_, err := policies.Parse(string(value))
		if err == nil && record.PolicyID(id) > record.DefaultPolicy {
			m.policies[record.PolicyID(id)] = string(value)
		}
		return err
	case record.ExtentTable:
		if rest == "" {
			extent, err := record.DecodeExtent(value)
			if err == nil {
				m.extents[record.ExtentID(id)] = &extent
			}
			return err
		}
		if record.Part(rest[0]) == record.FingerprintsPart {
			return m.loadHint(table, id, key, value)
		}
	case record.FingerprintTable, record.PendingTreeTable, record.ThinnedTable, record.UnderfullTable, record.HeatTable, record.HeirTable:
		return m.loadHint(table, id, key, value)
	}
	return nil
}

func (m *model) loadHint(table record.Table, id uint64, key string, value []byte) error {
	numbers, err := record.DecodeNumbers(value)
	if table == record.FingerprintTable {
		if len(numbers) != 2 && len(numbers) != 3 {
			return errStray
		}
		id = numbers[0]
	}
	if err == nil {
		m.hints = append(m.hints, hint{pair{key, value}, table, id})
	}
	return err
}

func (m *model) loadNodeRecord(ino uint64, rest string, value []byte) error {
	if rest == "" {
		inode, err := record.DecodeInode(value)
		if record.IsPast(ino) || ino == record.Attic || record.IsShadow(ino) && !inode.IsFile() {
			return errStray
		}
		if err == nil && ino != 0 {
			m.nodes[ino] = &node{ino: ino, Inode: inode}
		}
		return err
	}
	n := m.nodes[ino]
	switch part := record.Part(rest[0]); {
	case n == nil:
		return errStray
	case part == record.EntryPart && n.IsDir():
		entry, err := record.DecodeEntry(rest[1:], value)
		if err == nil {
			n.entries = append(n.entries, entry)
		}
		return err
	case part == record.SlicePart && n.IsFile():
		slice, err := record.DecodeSlice(rest[1:], value)
		if err == nil {
			n.slices = append(n.slices, slice)
		}
		return err
	case part == record.XattrPart:
		n.xattrs = append(n.xattrs, pair{rest[1:], value})
		return nil
	}
	return errStray
}
