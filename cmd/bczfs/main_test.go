package main

import (
	"flag"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"bczfs/cmd/bczfs/internal/manual"
)

var update = flag.Bool("update", false, "rewrite the man page")

func TestManPageIsCurrent(t *testing.T) {
	const path = "../../docs/bczfs.1"
	want := manual.Page(newRootCommand())
	if *update {
		if err := os.WriteFile(path, []byte(want), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if got, err := os.ReadFile(path); string(got) != want {
		t.Errorf("%s differs from the help (%v); run go test ./cmd/bczfs -run ManPage -update", path, err)
	}
}

func TestEveryCommandHasAnExampleAndFitsATerminal(t *testing.T) {
	var visit func(*cobra.Command)
	visit = func(command *cobra.Command) {
		if command.Example == "" {
			t.Errorf("%s has no example", command.CommandPath())
		}
		for line := range strings.Lines(command.Long + "\n" + command.UsageString()) {
			if len(strings.TrimRight(line, "\n")) > 80 {
				t.Errorf("%s: this line is too wide: %s", command.CommandPath(), line)
			}
		}
		for _, sub := range command.Commands() {
			visit(sub)
		}
	}
	visit(newRootCommand())
}

func TestMountHelperForm(t *testing.T) {
	for line, isMount := range map[string]bool{
		"/data /mnt -o rw,dev,suid": true,
		"mount data mnt -o ro":      false,
		"stast data mnt":            false,
		"--help a -o b":             false,
	} {
		args := strings.Fields(line)
		if got := asMountHelper(newRootCommand(), args); slices.Equal(got, append([]string{"mount", "--" + helperFlag}, args...)) != isMount {
			t.Errorf("%q becomes %q", line, got)
		}
	}
}

func TestPresetsAreCompleted(t *testing.T) {
	for _, line := range []string{"policy set dir", "mount --policy", "compress --policy"} {
		if got, _ := mustRunCodec(t, strings.Fields(cobra.ShellCompRequestCmd+" "+line+" ar")...); !strings.Contains(got, "archive\n") {
			t.Errorf("%s offers %q", line, got)
		}
	}
}
