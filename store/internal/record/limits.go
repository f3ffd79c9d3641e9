package record

// Limits. An operation past one is refused with the errno beside it.
const (
	MaxTargetBytes    = 4095     // ENAMETOOLONG
	MaxLinks          = 65000    // EMLINK
	MaxEntries        = 1 << 31  // ENOSPC
	MaxXattrBytes     = 64 << 10 // E2BIG
	MaxXattrListBytes = 64 << 10 // ENOSPC
)

// PermissionBits are those of a mode that chmod sets.
const PermissionBits = 0o7777
