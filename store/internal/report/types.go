package report

import (
	"bczfs/store/internal/acl"
	"bczfs/store/internal/health"
	"bczfs/store/internal/snapshots"
)

// StatsQuery says what a report holds besides the totals by policy.
type StatsQuery struct {
	// Depth asks for the directories down to this many levels.
	Depth int
	// Top asks for this many of the files that take the most space.
	Top    int
	Viewer acl.Viewer
}

// Totals sums regular files. A file with several names counts once, in the directory of the oldest.
type Totals struct {
	Files int64 `json:"files"`
	// LogicalBytes sums the files' sizes, and DataBytes leaves out the holes.
	LogicalBytes int64 `json:"logical_bytes"`
	DataBytes    int64 `json:"data_bytes"`
	// StoredBytes sums the files' shares of their extents. Each copy of shared data counts in full.
	StoredBytes int64 `json:"stored_bytes"`
	// LowerBoundBytes sums the extents' lower bounds: sizes that a closer search among the same matches,
	// within the same bounds, is not expected to beat by over 0.5%. It is an estimate, not a proof.
	// Data that is as written or not compressed counts at its stored size, and quick data as nothing.
	// Extents of format 1 keep a higher figure, which leaves no room for other Huffman codes.
	LowerBoundBytes int64 `json:"lower_bound_bytes"`
	// PendingBytes is the data that has not had its current policy's last pass.
	PendingBytes int64 `json:"pending_bytes"`
	// Of that, WrittenBytes is as it was written, and QuickBytes has had the quick pass. The rest is under an earlier policy.
	WrittenBytes int64 `json:"written_bytes"`
	QuickBytes   int64 `json:"quick_bytes"`
	// MissedBytes is the data whose bound could not be met.
	MissedBytes int64 `json:"missed_bytes"`
	// BoundNs and PredictedNs are for decoding everything once, on one core. Freshly written data has no bound.
	BoundNs     int64 `json:"bound_ns"`
	PredictedNs int64 `json:"predicted_ns"`
	// MeasuredNs is PredictedNs scaled by how real decodes under each policy have
	// compared with their predictions since the store was opened. It is 0 before the first.
	MeasuredNs int64 `json:"measured_ns"`
}

// Stats is a report on a file, or on a directory and all under it.
type Stats struct {
	Totals
	Policies []PolicyStats `json:"policies"`
	// Directories and Largest are filled as the query asks.
	Directories []PathStats `json:"directories,omitempty"`
	Largest     []PathStats `json:"largest,omitempty"`
	// File is set for a regular file, and Disk for the root.
	File *FileStats `json:"file,omitempty"`
	Disk *DiskStats `json:"disk,omitempty"`
	// Heat is nil for a restricted viewer, since the counts do not say who has read.
	Heat *HeatStats `json:"heat,omitempty"`
	// Health is of the whole store, and nil for a restricted viewer.
	Health *health.Status `json:"health,omitempty"`
	// DiskFull says that a writable store has next to no room left for writes. It too is not for a restricted viewer.
	DiskFull bool `json:"disk_full,omitzero"`
	// Snapshots is set for the root of a store that has some.
	Snapshots *SnapshotStats `json:"snapshots,omitempty"`
	// SnapshotTrouble is about the whole store.
	SnapshotTrouble
	// Cache and Optimiser describe the whole open store.
	Cache     *CacheStats     `json:"cache,omitempty"`
	Optimiser *OptimiserStats `json:"optimiser,omitempty"`
}

// PolicyStats sums the files under one policy.
type PolicyStats struct {
	Policy string `json:"policy"`
	Totals
	// Decodes sums the real decodes, anywhere in the store, behind MeasuredNs.
	Decodes Decodes `json:"decodes"`
}

// Decodes sums the decoding done for readers.
type Decodes struct {
	Bytes       int64 `json:"bytes"`
	PredictedNs int64 `json:"predicted_ns"`
	MeasuredNs  int64 `json:"measured_ns"`
}

// PathStats sums a file, or a directory and all under it.
type PathStats struct {
	// Path is relative to the directory that was asked about.
	Path   string `json:"path"`
	Policy string `json:"policy"`
	Totals
	// Reads is a directory's part of the heat.
	Reads float64 `json:"reads,omitzero"`
}

// HeatStats describes the small reads of the report's files. Counts decay, and so say how much is read of late.
// Times are the predicted work of a mean read that misses the cache.
type HeatStats struct {
	Reads  int64 `json:"reads"`
	ReadNs int64 `json:"read_ns"`
	// Hottest has the most read first.
	Hottest     []HotPlace   `json:"hottest,omitempty"`
	Auto        []AutoStats  `json:"auto,omitempty"`
	Suggestions []Suggestion `json:"suggestions,omitempty"`
}

// HotPlace is a file, or a directory that stands for the small files in it, whose reads cannot be told apart.
type HotPlace struct {
	Path      string `json:"path"`
	Directory bool   `json:"directory"`
	Reads     int64  `json:"reads"`
	ReadNs    int64  `json:"read_ns"`
}

// AutoStats describes one SPEC of auto in the whole store, since all its trees share one slack.
type AutoStats struct {
	Policy     string `json:"policy"`
	SlackBytes int64  `json:"slack_bytes"`
	// SpentBytes is what the warm data takes more than it would cold. UnreadBytes is the part that is new or no longer read, and will be cooled.
	SpentBytes  int64 `json:"spent_bytes"`
	UnreadBytes int64 `json:"unread_bytes"`
	Reads       int64 `json:"reads"`
	// WarmShare of the reads meet warm data.
	WarmShare float64 `json:"warm_share"`
	// ReadNs is as it is, ColdReadNs with no slack, and PlannedReadNs once the slack has followed the present heat.
	ReadNs        int64 `json:"read_ns"`
	ColdReadNs    int64 `json:"cold_read_ns"`
	PlannedReadNs int64 `json:"planned_read_ns"`
	// More lists the doublings of the slack that would make a difference.
	More []MoreSlack `json:"more,omitempty"`
}

// MoreSlack is what a larger slack would spend and buy.
type MoreSlack struct {
	SlackPercent float64 `json:"slack_percent"`
	SpentBytes   int64   `json:"spent_bytes"`
	ReadNs       int64   `json:"read_ns"`
}

// Action is the command that a suggestion calls for.
type Action string

const (
	// Optimize would give blocks to data of an older format.
	Optimize  Action = "optimize"
	SetPolicy Action = "policy set"
)

// Suggestion is a change that would at least halve the work of many reads.
type Suggestion struct {
	Action Action `json:"action"`
	Path   string `json:"path"`
	Policy string `json:"policy"`
	Reads  int64  `json:"reads"`
	ReadNs int64  `json:"read_ns"`
	// These are set for SetPolicy.
	NewPolicy string `json:"new_policy,omitempty"`
	NewReadNs int64  `json:"new_read_ns,omitzero"`
}

// FileStats describes one file.
type FileStats struct {
	PolicyInForce
	// SliceCount may be more than Slices lists.
	SliceCount int64        `json:"slice_count"`
	Slices     []SliceStats `json:"slices"`
	// ReadNs is the predicted time to read the file alone: all of each block or uncut extent that it has a part of, and their dictionaries.
	ReadNs int64 `json:"read_ns"`
	// Dictionaries counts those that it needs, and DictionaryBytes is the part of its stored bytes that is its share of them.
	Dictionaries    int   `json:"dictionaries"`
	DictionaryBytes int64 `json:"dictionary_bytes"`
}

// SliceStats describes a run of a file and the whole extent that holds it.
type SliceStats struct {
	Offset int64 `json:"offset"`
	Bytes  int64 `json:"bytes"`
	// State is "optimised", "pending", "incompressible" or "missed".
	State             string `json:"state"`
	Extent            uint64 `json:"extent"`
	ExtentBytes       int64  `json:"extent_bytes"`
	ExtentStoredBytes int64  `json:"extent_stored_bytes"`
	BoundNs           int64  `json:"bound_ns"`
	PredictedNs       int64  `json:"predicted_ns"`
	// BlockBytes is the most that a small read decodes, and SmallReadNs the predicted work of one.
	BlockBytes  int64 `json:"block_bytes"`
	SmallReadNs int64 `json:"small_read_ns"`
	// Dictionary is the extent that the blocks copy from, if any.
	Dictionary            uint64 `json:"dictionary,omitzero"`
	DictionaryStoredBytes int64  `json:"dictionary_stored_bytes,omitzero"`
	// Warm is set for data that auto keeps as under balanced.
	Warm bool `json:"warm,omitzero"`
}

// DiskStats accounts for DATA. TotalBytes, which is what du reports, is the root's StoredBytes
// less SharedBytes, plus ReclaimableBytes, IndexBytes and OtherBytes.
type DiskStats struct {
	TotalBytes int64 `json:"total_bytes"`
	// SharedBytes is the saving from storing identical data once.
	SharedBytes int64 `json:"shared_bytes"`
	// ReclaimableBytes is deleted and overwritten data that is still on the disk.
	ReclaimableBytes int64 `json:"reclaimable_bytes"`
	// IndexBytes includes the index's copy and journal.
	IndexBytes int64 `json:"index_bytes"`
	// OtherBytes is what only snapshots hold, the reserve, directories, and the unused ends of disk blocks.
	OtherBytes int64 `json:"other_bytes"`
	// ReservedBytes is what fallocate has granted and is not yet written. The blocks held for it are part of OtherBytes.
	ReservedBytes int64 `json:"reserved_bytes,omitzero"`
}

// SnapshotStats sums all snapshots.
type SnapshotStats struct {
	Count int `json:"count"`
	// DataBytes is the data that files have lost and snapshots still have, and StoredBytes its shares of
	// its extents. As with files, each copy of shared data counts in full.
	DataBytes   int64 `json:"data_bytes"`
	StoredBytes int64 `json:"stored_bytes"`
}

// CacheStats describes the cache of decoded extents. Reads that the kernel serves never reach it.
type CacheStats struct {
	Hits          int64   `json:"hits"`
	Misses        int64   `json:"misses"`
	HitRate       float64 `json:"hit_rate"`
	Bytes         int64   `json:"bytes"`
	CapacityBytes int64   `json:"capacity_bytes"`
}

// OptimiserStats describes the background optimiser.
type OptimiserStats struct {
	Running bool `json:"running"`
	Paused  bool `json:"paused"`
	Workers int  `json:"workers"`
	// RemainingNs is how long the report's pending bytes will take at the speed seen so far, 0 if none was seen.
	RemainingNs int64 `json:"remaining_ns"`
	// QuickRemainingNs is the part of that until the quick pass is done.
	QuickRemainingNs int64 `json:"quick_remaining_ns"`
}

// PolicyInForce is the policy of a file or directory, and where it comes from.
type PolicyInForce struct {
	Policy string `json:"policy"`
	// Own says that the inode sets the policy itself.
	Own bool `json:"own"`
	// Source is the path, from the root, of the inode that sets it. It is empty for
	// the default and for a restricted viewer.
	Source string `json:"source"`
}

// Assignment is a policy set on a file or directory.
type Assignment struct {
	// Path is relative to the directory that was asked about.
	Path   string `json:"path"`
	Policy string `json:"policy"`
}

// SnapshotTrouble names a field of Stats.
type SnapshotTrouble = snapshots.Trouble
