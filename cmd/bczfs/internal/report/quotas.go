package report

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	"bczfs/cmd/bczfs/internal/text"
	"bczfs/store"
)

// fullness is the larger of the shares of its limits that a quota has used.
func fullness(q store.Quota) (share float64) {
	if q.LimitBytes > 0 {
		share = float64(q.UsedBytes) / float64(q.LimitBytes)
	}
	if q.LimitFiles > 0 {
		share = max(share, float64(q.UsedFiles)/float64(q.LimitFiles))
	}
	return share
}

func quotaName(q store.Quota) string {
	if q.Path == "" {
		return "(in force here)"
	}
	return text.Name(q.Path)
}

func quotaRows(list []store.Quota) [][]string {
	limit := func(n int64, format func(int64) string) string {
		if n == 0 {
			return "-"
		}
		return format(n)
	}
	rows := [][]string{{"DIRECTORY", "USED", "LIMIT", "FILES", "LIMIT", "FULL"}}
	for _, q := range list {
		rows = append(rows, []string{
			quotaName(q), text.Bytes(q.UsedBytes), limit(q.LimitBytes, text.Bytes),
			humanize.Comma(q.UsedFiles), limit(q.LimitFiles, humanize.Comma), fmt.Sprintf("%.0f%%", math.Floor(100*fullness(q))),
		})
	}
	return rows
}

func QuotaTable(list []store.Quota) string { return text.Table(quotaRows(list)) }

// QuotaUse says how much of its limits a quota has used.
func QuotaUse(q store.Quota) string {
	var parts []string
	if q.LimitBytes > 0 {
		parts = append(parts, text.Bytes(q.UsedBytes)+" of "+text.Bytes(q.LimitBytes))
	}
	if q.LimitFiles > 0 {
		parts = append(parts, humanize.Comma(q.UsedFiles)+" of "+text.Count(q.LimitFiles, "file", "files"))
	}
	return strings.Join(parts, " and ")
}

// IsOver reports whether more is used than a quota allows.
func IsOver(q store.Quota) bool { return fullness(q) > 1 }

// nearlyFull is the share of a limit from which stats speaks of it.
const nearlyFull = 0.9

func (r Report) quotaAdvice() []string {
	full := slices.DeleteFunc(slices.Clone(r.Quotas), func(q store.Quota) bool { return fullness(q) < nearlyFull })
	if len(full) == 0 {
		return nil
	}
	fullest := slices.MaxFunc(full, func(a, b store.Quota) int { return cmp.Compare(fullness(a), fullness(b)) })
	subject := "the quota in force here"
	if fullest.Path != "" && fullest.Path != "." {
		subject = "the quota of " + text.Name(fullest.Path)
	}
	advice := subject + " has used " + QuotaUse(fullest)
	if len(full) > 1 {
		advice += ",\nand " + text.Count(int64(len(full)-1), "other is", "others are") + " nearly full too"
	}
	return []string{advice + ";\ndelete something, or have the limit raised; this lists them:" + command("quota list", r.Path)}
}

type jsonQuota struct {
	store.Quota
	Exact []byte `json:"path_base64,omitempty"`
}

func WriteQuotasJSON(w io.Writer, list []store.Quota) error {
	all := make([]jsonQuota, len(list))
	for i, q := range list {
		all[i] = jsonQuota{q, exact(q.Path)}
	}
	return WriteJSON(w, all)
}

func (e *exposition) addQuotas(place string, list []store.Quota) {
	for _, q := range list {
		labels := place + "," + label("directory", q.Path)
		e.add("quota_used_bytes", "Size of the files under a quota.", labels, float64(q.UsedBytes))
		e.add("quota_used_files", "Names under a quota.", labels, float64(q.UsedFiles))
		if q.LimitBytes > 0 {
			e.add("quota_limit_bytes", "A quota's limit on the size of files.", labels, float64(q.LimitBytes))
		}
		if q.LimitFiles > 0 {
			e.add("quota_limit_files", "A quota's limit on names.", labels, float64(q.LimitFiles))
		}
	}
}
