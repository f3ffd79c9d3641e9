//go:build !purego

package cpu

import "github.com/klauspost/cpuid/v2"

func init() {
	Assembly = cpuid.CPU.Supports(cpuid.AVX2, cpuid.BMI1, cpuid.BMI2, cpuid.LZCNT, cpuid.POPCNT)
}
