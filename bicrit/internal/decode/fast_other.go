//go:build !amd64 || purego

package decode

func unpackFast(*decoder) int { return 0 }

func copyFast(d *decoder, i int) int { return d.copyShort(i) }

func copyRelative(_ *decoder, i int) int { return i }
