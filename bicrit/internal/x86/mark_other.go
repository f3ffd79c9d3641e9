//go:build !amd64 || purego

package x86

func markFast(*[stretch / 64]uint64, []byte) int { return 0 }
