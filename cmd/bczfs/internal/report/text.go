package report

import (
	"fmt"
	"io"
	"strings"

	"github.com/dustin/go-humanize"

	"bczfs/cmd/bczfs/internal/text"
	"bczfs/store"
)

const maxSliceRows = 20

// WriteText writes the reports for a terminal.
func WriteText(w io.Writer, reports ...Report) error { return writeText(w, reports, false) }

// WriteVerboseText adds all the figures behind the answers.
func WriteVerboseText(w io.Writer, reports ...Report) error { return writeText(w, reports, true) }

func writeText(w io.Writer, reports []Report, verbose bool) error {
	var sections []string
	for _, r := range reports {
		sections = append(sections, text.Name(r.Path)+"\n"+factLines(r.answers(), 7))
		if len(r.Directories) > 0 {
			sections = append(sections, pathTable("DIRECTORY", r.Directories))
		}
		if len(r.Largest) > 0 {
			sections = append(sections, pathTable("FILE", r.Largest))
		}
		if len(r.Owners) > 0 {
			sections = append(sections, text.Table(ownerRows(r.Owners)))
		}
		if verbose {
			sections = append(sections, r.verboseSections()...)
		}
	}
	_, err := io.WriteString(w, strings.Join(sections, "\n"))
	return err
}

func (r Report) verboseSections() (sections []string) {
	if len(r.Policies) > 0 {
		sections = append(sections, text.Table(r.policyRows())+"The times are for decoding all of a row's data once, on one core.\n")
	}
	if len(r.Quotas) > 0 {
		sections = append(sections, QuotaTable(r.Quotas))
	}
	if r.File != nil && len(r.File.Slices) > 0 {
		sections = append(sections, sliceTable(r.File))
	}
	if r.Heat != nil && len(r.Heat.Hottest) > 0 {
		sections = append(sections, text.Table(r.hotRows()))
	}
	return append(sections, factLines(r.details(), 10))
}

func factLines(facts []fact, labelWidth int) (lines string) {
	for _, fact := range facts {
		lines += fmt.Sprintf("%-*s %s\n", labelWidth, fact.Label+":", strings.ReplaceAll(fact.Text, "\n", "\n "+strings.Repeat(" ", labelWidth)))
	}
	return lines
}

func sizeCells(label string, t store.Totals) []string {
	return []string{label, humanize.Comma(t.Files), text.Bytes(t.LogicalBytes), text.Bytes(t.StoredBytes), text.Ratio(t.LogicalBytes, t.StoredBytes), text.Bytes(t.PendingBytes)}
}

func (r Report) policyRows() [][]string {
	row := func(label string, t store.Totals) []string {
		return append(sizeCells(label, t), text.Duration(t.BoundNs), text.Duration(t.PredictedNs), text.Duration(t.MeasuredNs))
	}
	rows := [][]string{{"POLICY", "FILES", "LOGICAL", "STORED", "RATIO", "PENDING", "BOUND", "PREDICTED", "MEASURED"}}
	for _, policy := range r.Policies {
		rows = append(rows, row(policy.Policy, policy.Totals))
	}
	if len(r.Policies) > 1 {
		rows = append(rows, row("total", r.Totals))
	}
	return rows
}

func pathRows(heading string, paths []store.PathStats) [][]string {
	rows := [][]string{{heading, "FILES", "LOGICAL", "STORED", "RATIO", "PENDING", "POLICY"}}
	for _, path := range paths {
		rows = append(rows, append(sizeCells(text.Name(path.Path), path.Totals), path.Policy))
	}
	return rows
}

func pathTable(heading string, paths []store.PathStats) string {
	rows := pathRows(heading, paths)
	for _, row := range rows {
		// The table of policies has the whole spec.
		if policy := &row[len(row)-1]; len(*policy) > 20 {
			*policy = (*policy)[:17] + "..."
		}
	}
	return text.Table(rows)
}

func sliceTable(file *store.FileStats) string {
	rows := [][]string{{"STATE", "OFFSET", "LENGTH", "EXTENT", "RATIO", "BLOCK", "DICT", "BOUND", "TIME"}}
	shown := file.Slices[:min(len(file.Slices), maxSliceRows)]
	for _, s := range shown {
		state, dictionary := s.State, "-"
		if s.Warm && state == "optimised" {
			state = "warm"
		}
		if s.Dictionary != 0 {
			dictionary = fmt.Sprint(s.Dictionary)
		}
		rows = append(rows, []string{
			state, text.Bytes(s.Offset), text.Bytes(s.Bytes), fmt.Sprint(s.Extent),
			text.Ratio(s.ExtentBytes, s.ExtentStoredBytes), text.Bytes(s.BlockBytes), dictionary, text.Duration(s.BoundNs), text.Duration(s.PredictedNs),
		})
	}
	table := text.Table(rows)
	if more := file.SliceCount - int64(len(shown)); more > 0 {
		table += "and " + text.Count(more, "more slice", "more slices") + "\n"
	}
	return table
}
