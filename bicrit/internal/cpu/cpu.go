// Package cpu says whether this machine runs the codec's assembly.
package cpu

import "github.com/klauspost/cpuid/v2"

// HasAVX2 reports whether the CPU and the system support AVX2 and the bit
// instructions of the same generation.
var HasAVX2 = cpuid.CPU.Supports(cpuid.AVX2, cpuid.BMI1, cpuid.BMI2, cpuid.LZCNT, cpuid.POPCNT)
