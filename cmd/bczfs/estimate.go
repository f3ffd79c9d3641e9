package main

import (
	"bytes"
	"runtime"

	"github.com/spf13/cobra"

	"bczfs/cmd/bczfs/internal/bench"
	"bczfs/cmd/bczfs/internal/hostmodel"
	"bczfs/cmd/bczfs/internal/sample"
	"bczfs/cmd/bczfs/internal/text"
	"bczfs/policies"
)

// estimate prints what a policy would do to the data under dir, from a sample.
func estimate(command *cobra.Command, dir string, policy policies.Policy) error {
	taken, err := sample.Take(command.Context(), dir, int64(policy.ExtentSize()))
	if err != nil {
		return err
	}
	if len(taken.Data) == 0 {
		command.Printf("%s has no data that %s would apply to; nothing was changed\n", text.Name(dir), policy)
		return nil
	}
	model, err := commandModel(command, policy.Absolute())
	if err != nil {
		return err
	}
	passes := []policies.Policy{taken.AsOneFile(policy)}
	if quick, err := policies.Parse(passes[0].String() + ",effort=quick"); err == nil && quick != passes[0] {
		passes = append(passes, quick)
	}
	runner := bench.Runner{Policies: passes, Model: hostmodel.InMount(model), Progress: func(int64) {}}
	results, err := runner.File(command.Context(), dir, bytes.NewReader(taken.Data), int64(len(taken.Data)))
	if err != nil {
		return err
	}
	result := results[0]
	whole := func(part int64) int64 {
		return int64(float64(part) * float64(taken.Bytes) / float64(len(taken.Data)))
	}
	stored, work, cores := whole(result.StoredBytes), whole(result.EncodeNanos), int64(runtime.NumCPU())
	command.Printf("%s under %s, estimated from %s of %s in %s:\n", text.Name(dir), policy,
		text.Bytes(result.LogicalBytes), text.Bytes(taken.Bytes), text.Count(taken.Files, "file", "files"))
	command.Printf("Size:      %s (%s); it takes %s now\n", text.Bytes(stored), text.Ratio(taken.Bytes, stored), text.Bytes(taken.Stored))
	if policy.Compresses() {
		command.Printf("Reading:   decodes at %s per core\n", text.Speed(result.LogicalBytes, result.MeasuredNanos))
		command.Printf("Optimiser: %s in the background, %s with bczfs optimize\n", text.Duration(work/max(cores/2, 1)), text.Duration(work/cores))
	}
	for _, quick := range results[1:] {
		command.Printf("Quick:     new data first takes %s (%s), after %s in the background\n", text.Bytes(whole(quick.StoredBytes)),
			text.Ratio(quick.LogicalBytes, quick.StoredBytes), text.Duration(whole(quick.EncodeNanos)/max(cores/2, 1)))
	}
	if result.Missed {
		command.Println("Bound:     cannot be met for some of the data, which would be stored as near to it as it can be")
	}
	command.Println("Nothing was changed.")
	return nil
}
