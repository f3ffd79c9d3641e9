//go:build !amd64 || purego

package decode

// Accelerated reports whether Block uses assembly on this machine.
const Accelerated = false

func unpackGroups(*decoder) int { return 0 }

func copyFast(d *decoder, i int) int { return d.copyShort(i) }
