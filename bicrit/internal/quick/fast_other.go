//go:build !amd64 || purego

package quick

func findFast(f *finder, t *table, distances []uint32, first int) { f.find(t, distances, first) }

func relaxFast(s *sweeper, padded []byte) { s.relax(padded) }
