//go:build !amd64 || purego

package solve

// cpu.Assembly is never set in these builds.
const noAssembly = "solve: this build has no assembly"

func sweepFast(*pathFinder, *graph, int, []uint32) int { panic(noAssembly) }
func startFast(*forest, int, int) int                  { panic(noAssembly) }
func descendFast(*forest, int)                         { panic(noAssembly) }
func searchFast(*keyTables, int, int, int)             { panic(noAssembly) }
