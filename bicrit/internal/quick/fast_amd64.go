//go:build !purego

package quick

//go:generate go run -C ../asmgen . -for quick -out ../quick/fast_amd64.s

// findFast is find, for whole groups.
//
//go:noescape
func findFast(f *finder, t *table, distances []uint32, first int)

// relaxFast is relax, for at least one node.
//
//go:noescape
func relaxFast(s *sweeper, padded []byte)
