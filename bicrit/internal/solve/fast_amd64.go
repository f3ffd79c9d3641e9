//go:build !purego

package solve

//go:generate go run -C ../asmgen . -for solve -out ../solve/fast_amd64.s

// sweepFast labels the stride from node first on, and returns how many matches it has.
//
//go:noescape
func sweepFast(f *pathFinder, chunk *graph, first int, matches []uint32) int

// startFast is start, for at least one position.
//
//go:noescape
func startFast(f *forest, first, count int) int

// descendFast is descend.
//
//go:noescape
func descendFast(f *forest, running int)

// searchFast is lookUp, grow, extend and pack, for at least one position.
//
//go:noescape
func searchFast(t *keyTables, first, count, end int)
