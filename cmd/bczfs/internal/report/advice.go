package report

import (
	"cmp"
	"fmt"
	"path/filepath"
	"strings"

	"bczfs/cmd/bczfs/internal/text"
	"bczfs/store"
)

const maxSuggestions = 3

// advice lists what needs a person, most urgent first. What the background will do by itself is not among it.
func (r Report) advice() (advice []string) {
	wholeStore := cmp.Or(r.Live, r.Mount, r.Data)
	if r.Health != nil && r.Health.DiskFailing {
		advice = append(advice, failingDisk)
	}
	if r.Health != nil && r.Health.DamagedFiles > 0 {
		advice = append(advice, "copy the damaged files back from a backup; this names them:"+command("scrub", wholeStore))
	}
	if r.DiskFull {
		advice = append(advice, "the disk under DATA is full, or nearly; delete files or snapshots")
	}
	if r.Remote != nil && isInTrouble(*r.Remote) {
		advice = append(advice, "see what is wrong with the bucket:"+command("remote status", wholeStore))
	}
	if restore := r.UnfinishedRestore; restore != nil && (restore.Cause != "" || r.Mount == "") {
		advice = append(advice, "remove what holds up the restore; a writable mount then finishes it")
	}
	if r.MissedSchedule != nil {
		advice = append(advice, "remove what holds up the scheduled snapshot, which is then taken")
	}
	advice = append(advice, r.quotaAdvice()...)
	switch {
	case r.PendingBytes == 0:
	case r.Optimiser != nil && r.Optimiser.Paused:
		advice = append(advice, "compressing in the background is paused; let it go on:"+command("optimize --resume", wholeStore))
	case r.Mount == "" && r.Remote == nil:
		advice = append(advice, "mount the store so that it goes on compressing, or do that now:"+command("optimize", wholeStore))
	}
	for _, row := range r.Policies {
		if row.MissedBytes > 0 {
			advice = append(advice, fmt.Sprintf("%s cannot meet %s, and is as near to it as it can be;\nask for less, unless that will do", text.Bytes(row.MissedBytes), row.Policy))
		}
	}
	if _, byTheClock := r.byTheClock(); byTheClock != "" {
		advice = append(advice, strings.TrimSpace(byTheClock))
	}
	if r.Heat != nil {
		for _, suggestion := range r.Heat.Suggestions[:min(len(r.Heat.Suggestions), maxSuggestions)] {
			advice = append(advice, r.suggest(suggestion))
		}
	}
	return advice
}

// command returns a line to type. The path never starts with a dash, and so cannot pass for a flag.
func command(verb, path string, more ...string) string {
	return strings.Join(append([]string{"\n  bczfs", verb, text.Word(path)}, more...), " ")
}

func (r Report) suggest(s store.Suggestion) string {
	top, when := r.Path, ""
	// The root may have been named by a snapshot's mount, or by DATA that is not mounted.
	if r.Disk != nil {
		top = cmp.Or(r.Live, "MNT")
	}
	if r.Optimiser == nil {
		when = " on a writable mount"
	}
	path := filepath.Join(top, s.Path)
	if s.Action == store.SuggestOptimize {
		return "data of an older format gets many small reads\nthis makes them quicker" + when + ":" + command("optimize", path)
	}
	return fmt.Sprintf("data under %s gets many small reads, of %s each\nfor some space, this brings them to about %s%s:",
		s.Policy, text.Duration(s.ReadNs), text.Duration(s.NewReadNs), when) + command("policy set", path, s.NewPolicy)
}
