package main

import (
	"fmt"
	"runtime"
	"slices"

	"github.com/spf13/cobra"

	"bczfs/cmd/bczfs/internal/hostmodel"
	"bczfs/cmd/bczfs/internal/progress"
	"bczfs/cmd/bczfs/internal/sample"
	"bczfs/cmd/bczfs/internal/text"
	"bczfs/fs"
	"bczfs/policies"
)

// withPresets returns the policy that was asked for, if any, and then the presets to compare it with.
func withPresets(asked []policies.Policy) []policies.Policy {
	for _, name := range []string{"hot", "balanced", "archive"} {
		if preset, _ := policies.Parse(name); !slices.Contains(asked, preset) {
			asked = append(asked, preset)
		}
	}
	return asked
}

// checkNotData keeps a store's compressed segments from being measured in place of its files.
func checkNotData(dir string) error {
	if _, rest, found := fs.SplitData(dir); found && rest == "" {
		return fmt.Errorf("%q is a store's DATA, which is compressed already; mount it, and name a directory on the mount", dir)
	}
	return nil
}

// estimate prints what a policy, if one is asked for, and the presets would do to the data under dir, from a sample.
func estimate(command *cobra.Command, dir string, asked ...policies.Policy) error {
	if err := checkNotData(dir); err != nil {
		return err
	}
	compared := withPresets(asked)
	taken, err := sample.Take(command.Context(), dir, compared, sample.Inheritors)
	if err != nil {
		return err
	}
	if len(taken.Data) == 0 {
		command.Printf("%s has no data that its policy would apply to; nothing was changed\n", text.Name(dir))
		return nil
	}
	model, err := commandModel(command, compared[0].Absolute())
	if err != nil {
		return err
	}
	passes := slices.Clone(compared)
	if quick, err := policies.Parse(compared[0].String() + ",effort=quick"); err == nil && len(asked) > 0 && !compared[0].IsAuto() && quick != compared[0] {
		passes = append(passes, quick)
	}
	bar := progress.New("estimating")
	defer bar.Clear()
	trials := make([]sample.Trial, len(passes))
	for i, policy := range passes {
		bar.Set(int64(i*len(taken.Data)), int64(len(passes)*len(taken.Data)))
		if trials[i], err = taken.Try(command.Context(), policy, hostmodel.InMount(model)); err != nil {
			return fmt.Errorf("try %s on a sample: %w", policy, err)
		}
	}
	bar.Clear()

	command.Printf("%s has %s in %s, for which du shows %s now.\nFrom a sample of %s, it would come to about:\n\n", text.Name(dir),
		text.Bytes(taken.Bytes), text.Count(taken.Files, "file", "files"), text.Bytes(taken.Stored), text.Bytes(int64(len(taken.Data))))
	cores, notes := int64(runtime.NumCPU()), ""
	rows := [][]string{{"POLICY", "STORED", "RATIO", "LARGE READS", "SMALL READ", "OPTIMIZE"}}
	for i, policy := range compared {
		t := trials[i]
		rows = append(rows, []string{
			policy.String(), text.Bytes(t.StoredBytes), text.Ratio(taken.Bytes, t.StoredBytes),
			text.Speed(taken.Bytes, t.DecodeNs), text.Duration(t.SmallReadNs), text.Duration(t.EncodeNs / cores),
		})
		if t.Missed {
			notes += fmt.Sprintf("Some data cannot meet %s, and would be as near to it as it can be.\n", policy)
		}
	}
	for _, quick := range trials[len(compared):] {
		notes += fmt.Sprintf("Under %s, new data first takes %s, after its quick pass.\n", compared[0], text.Bytes(quick.StoredBytes))
	}
	command.Print(text.Table(rows), "\nReads show the predicted work of one core. OPTIMIZE is how long bczfs optimize\n",
		"would take; the background uses at most half the cores.\n",
		"auto adds up to its slack to archive's size, and the data that is read most\nthen reads as under balanced.\n", notes, "Nothing was changed.\n")
	return nil
}
