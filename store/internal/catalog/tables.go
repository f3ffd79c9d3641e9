package catalog

// A Tx has the methods for the tree itself: nodes, their names, their slices, and the extents that those point at.
// Every other table has a type of its own, so that code shows which it uses.
type (
	// Xattrs is the extended attributes of nodes.
	Xattrs struct{ *Tx }
	// Reservations is the ranges of files that room has been promised for.
	Reservations struct{ *Tx }
	// Snapshots is the list of them, their schedule, and what deleted ones have left.
	Snapshots struct{ *Tx }
	// Fingerprints finds stored bytes by their contents.
	Fingerprints struct{ *Tx }
	// Segments is what each segment holds, and its object in a bucket.
	Segments struct{ *Tx }
	// Health is what is known of parity, scrubs and damage.
	Health struct{ *Tx }
	// Heat is how much the extents under auto are read, and what they would take if none were.
	Heat struct{ *Tx }
	// Quotas is the limits on directories.
	Quotas struct{ *Tx }
)

func (tx *Tx) Xattrs() Xattrs             { return Xattrs{tx} }
func (tx *Tx) Reservations() Reservations { return Reservations{tx} }
func (tx *Tx) Snapshots() Snapshots       { return Snapshots{tx} }
func (tx *Tx) Fingerprints() Fingerprints { return Fingerprints{tx} }
func (tx *Tx) Health() Health             { return Health{tx} }
func (tx *Tx) Heat() Heat                 { return Heat{tx} }
func (tx *Tx) Quotas() Quotas             { return Quotas{tx} }
func (tx *Tx) Segments() Segments         { return Segments{tx} }

// ReadSnapshots is Read for that table.
func ReadSnapshots[T any](c *Catalog, get func(Snapshots) T) (T, error) {
	return Read(c, func(tx *Tx) T { return get(tx.Snapshots()) })
}
