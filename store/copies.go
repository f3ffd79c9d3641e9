package store

import (
	"sync"
	"sync/atomic"

	"bczfs/store/internal/acl"
)

// Whose rights an import or a clone has.
type (
	Caller  = acl.Caller
	IDMap   = acl.IDMap
	IDRange = acl.IDRange
)

// Sight is what a caller's mounts show of the store, as paths from its root. The zero value hides nothing.
type Sight struct {
	// Covered are the places that have something mounted on them. A copy does not go through those.
	Covered []string
	// Strict confines a copy to what is under the tops of the mounts, which are Readable, and some of them Writable.
	Strict             bool
	Readable, Writable []string
}

// copies is what a store's imports and clones share.
type copies struct {
	skipped atomic.Bool
	// challenges maps the names that Challenge has given out to their channels.
	challenges sync.Map
	// batches has an element for each batch of an import that is being stored.
	batches     chan struct{}
	makeBatches sync.Once
}
