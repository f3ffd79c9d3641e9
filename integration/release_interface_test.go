package integration

import (
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var (
	commandLine = regexp.MustCompile(`(?m)^  ([a-z][a-z-]*) `)
	flagLine    = regexp.MustCompile(`(?m)^  (?:(-\w), |    )(--[\w-]+)( \w)?`)
	optionLine  = regexp.MustCompile(`(?m)^  ([a-z_]+=?)[A-Z]*  `)
)

// section returns what follows a heading in a help text, up to a blank line.
func section(help, heading string) string {
	_, rest, _ := strings.Cut(help, "\n"+heading+":\n")
	body, _, _ := strings.Cut(rest, "\n\n")
	return body
}

// commandNames lists a command, its aliases, flags and mount options, and those
// of all commands under it.
func commandNames(run func(script string) string, command string) []string {
	help := run(command + " --help")
	names := []string{command}
	for _, alias := range strings.Fields(strings.ReplaceAll(section(help, "Aliases"), ",", "")) {
		names = append(names, command+" as "+alias)
	}
	for _, flag := range flagLine.FindAllStringSubmatch(help, -1) {
		long := command + " " + flag[2]
		if flag[3] != "" {
			long += " VALUE"
		}
		names = append(names, long)
		if flag[1] != "" {
			names = append(names, long+" as "+flag[1])
		}
	}
	for _, option := range optionLine.FindAllStringSubmatch(section(help, "Options for -o"), -1) {
		names = append(names, command+" -o "+option[1])
	}
	for _, sub := range commandLine.FindAllStringSubmatch(section(help, "Available Commands"), -1) {
		names = append(names, commandNames(run, command+" "+sub[1])...)
	}
	return names
}

// jsonNames lists the path and the type of everything in a value.
func jsonNames(path string, value any) []string {
	names := []string{fmt.Sprintf("%s %T", path, value)}
	switch value := value.(type) {
	case map[string]any:
		for key, field := range value {
			names = append(names, jsonNames(path+"."+key, field)...)
		}
	case []any:
		for _, item := range value {
			names = append(names, jsonNames(path+"[]", item)...)
		}
	}
	return names
}

// outputNames lists the names in all output that is meant for programs.
func (s *site) outputNames(run func(script string) string) (names []string) {
	for _, command := range []string{
		"stats --json --depth 2 --top 2 mnt", "stats --json mnt/dir/file", "stats --json mnt/dir", "bench --json --policy hot file",
	} {
		output := run("bczfs " + command + " 2>/dev/null")
		var value any
		s.must(json.NewDecoder(strings.NewReader(output)).Decode(&value))
		names = append(names, jsonNames(command+": ", value)...)
	}
	metrics := run(`bczfs stats --prometheus --depth 1 mnt | grep -v '^# HELP' | sed -E 's/="[^"]*"//g; s/} .*/}/'`)
	return append(names, strings.Split(metrics, "\n")...)
}

// keeps fails for each of a release's names that is gone. Its landmarks show
// that the names were really found.
func (s *site) keeps(old, current []string, landmarks ...string) {
	s.Helper()
	for _, name := range landmarks {
		if !slices.Contains(old, name) {
			s.Errorf("%q is not among the release's names: %q", name, old)
		}
	}
	slices.Sort(old)
	for _, name := range slices.Compact(old) {
		if !slices.Contains(current, name) {
			s.Errorf("the release has %q, which is gone", name)
		}
	}
}

func TestNamesOfEachReleaseRemain(t *testing.T) {
	forEachRelease(t, func(s *site, old release) {
		runOld := func(script string) string { return s.shAs(old, script) }
		runCurrent := func(script string) string { return s.sh(script) }
		s.keeps(commandNames(runOld, "bczfs"), commandNames(runCurrent, "bczfs"),
			"bczfs policy set --dry-run as -n", "bczfs stats --depth VALUE", "bczfs optimize as optimise", "bczfs mount -o cache=")

		s.mountAs(old, "-o", "paused")
		runOld(`cp "$SRC/unicode/tables.go" file; mkdir mnt/dir; bczfs policy set mnt/dir hot; cp file mnt/dir; bczfs optimize mnt`)
		want := s.outputNames(runOld)
		s.unmountAs(old)
		s.mount("-o", "paused")
		s.keeps(want, s.outputNames(runCurrent),
			"stats --json mnt/dir/file: .file.slices[].state string", "bczfs_stored_bytes{path,policy}")
		s.unmount()
	})
}
