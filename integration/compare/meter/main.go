// Meter encodes standard input under a policy with the optimal encoder, and prints
// the bytes stored, the predicted decode time and the CPU time, both in nanoseconds.
// It uses only what the first release exports, so that it builds there too.
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"slices"
	"syscall"

	"bczfs/bicrit"
	"bczfs/policies"
)

func main() {
	log.SetFlags(0)
	if len(os.Args) != 2 {
		log.Fatal("usage: meter POLICY <FILE")
	}
	if err := measure(os.Args[1]); err != nil {
		log.Fatal("meter: ", err)
	}
}

func measure(spec string) error {
	policy, err := policies.Parse(spec)
	if err != nil {
		return err
	}
	data, err := io.ReadAll(os.Stdin)
	if err != nil {
		return err
	}
	var block []byte
	var size, decode int64
	e, start := bicrit.NewEncoder(bicrit.Options{}), cpuNanos()
	for extent := range slices.Chunk(data, policy.ExtentSize()) {
		var report bicrit.Report
		block, report, err = e.Optimal(context.Background(), block[:0], extent, policy.Bound(int64(len(extent)), int64(len(data))))
		if err != nil {
			return err
		}
		size, decode = size+int64(len(block)), decode+report.Predicted.Nanoseconds()
	}
	fmt.Println(size, decode, cpuNanos()-start)
	return nil
}

// cpuNanos counts the whole process, so that page faults and garbage are included.
func cpuNanos() int64 {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // fails only for a bad argument
	return usage.Utime.Nano() + usage.Stime.Nano()
}
