package guard

import "bczfs/bicrit/internal/cpu"

// EachWidth runs a check with the AVX-512 kernels, if the CPU has them, and then
// without. No other test may run meanwhile.
func EachWidth(check func()) {
	if cpu.Wide {
		check()
		cpu.Wide = false
		defer func() { cpu.Wide = true }()
	}
	check()
}
