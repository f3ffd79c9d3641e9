//go:build !amd64 || purego

package x86

func markFast(*[stretch / 64]uint64, []byte) int { return 0 }

func listWide(*siteList, *byte, int) int { panic("no assembly") }

func rewriteListed(*byte, int, int, *uint16, int, int32) (end, sites, rewritten int) {
	panic("no assembly")
}
