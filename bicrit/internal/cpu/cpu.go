// Package cpu says whether this machine runs the codec's assembly.
package cpu

// Assembly is set if the build has the amd64 assembly, and the CPU and the
// system support AVX2 and the bit instructions of the same generation.
var Assembly bool

// Wide is set if they also support AVX-512 with its byte permutes and expansions.
var Wide bool
