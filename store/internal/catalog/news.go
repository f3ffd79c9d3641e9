package catalog

import (
	"maps"
	"slices"
	"sync"
)

// maxNews bounds the memory of a News. So many changes pay for reading the whole table.
const maxNews = 1 << 16

// News tells a table's one reader which of its ids to look at again. At first that is all of them.
type News[ID comparable] struct {
	mu sync.Mutex
	// complete says that ids holds every change since the last Take.
	complete bool
	ids      map[ID]struct{}
}

// Add notes an id.
func (n *News[ID]) Add(id ID) {
	n.mu.Lock()
	defer n.mu.Unlock()
	switch {
	case !n.complete:
	case len(n.ids) == maxNews:
		n.complete, n.ids = false, nil
	case n.ids == nil:
		n.ids = map[ID]struct{}{id: {}}
	default:
		n.ids[id] = struct{}{}
	}
}

// AddAll notes the whole table.
func (n *News[ID]) AddAll() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.complete, n.ids = false, nil
}

// Has reports whether an id was noted since the last Take.
func (n *News[ID]) Has(id ID) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	_, noted := n.ids[id]
	return noted || !n.complete
}

// Take returns the noted ids, or else that the whole table must be read.
func (n *News[ID]) Take() (ids []ID, all bool) {
	n.mu.Lock()
	noted, all := n.ids, !n.complete
	n.complete, n.ids = true, nil
	n.mu.Unlock()
	return slices.Collect(maps.Keys(noted)), all
}
