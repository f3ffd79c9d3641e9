package report

import (
	_ "embed" // for the page
	"encoding/base64"
	"html/template"
	"io"
	"os"
	"slices"
	"strings"

	"bczfs/cmd/bczfs/internal/text"
	"bczfs/internal/plot"
)

//go:embed page.html
var pageSource string

// section is one report as the page shows it.
type section struct {
	Title                      string
	Answers, Details           []fact
	Policies, Largest, Hottest [][]string
	Owners, Quotas             [][]string
	Tree                       *folder
	Chart                      template.URL
}

// WriteHTML writes one page that needs no other file and runs no script.
func WriteHTML(w io.Writer, reports ...Report) error {
	page, err := template.New("").Parse(pageSource)
	if err != nil {
		return err
	}
	sections := make([]section, len(reports))
	for i, r := range reports {
		s := section{Title: text.Name(r.Path), Answers: r.answers(), Details: r.details(), Policies: r.policyRows(), Tree: r.tree(), Chart: r.chart()}
		if r.Heat != nil && len(r.Heat.Hottest) > 0 {
			s.Hottest = r.hotRows()
		}
		if len(r.Largest) > 0 {
			s.Largest = pathRows("FILE", r.Largest)
		}
		if len(r.Owners) > 0 {
			s.Owners = ownerRows(r.Owners)
		}
		if len(r.Quotas) > 0 {
			s.Quotas = quotaRows(r.Quotas)
		}
		sections[i] = s
	}
	return page.Execute(w, sections)
}

// IsPage reports whether the file at name is empty or an HTML page.
func IsPage(name string) bool {
	if info, err := os.Stat(name); err != nil || !info.Mode().IsRegular() {
		return false
	}
	file, err := os.Open(name)
	if err != nil {
		return false
	}
	defer file.Close()
	const doctype = "<!doctype html>"
	start, err := io.ReadAll(io.LimitReader(file, int64(len(doctype))))
	return err == nil && (len(start) == 0 || strings.EqualFold(string(start), doctype))
}

// chart returns an image, in which nothing can run or load. It is empty if nothing is compressed.
func (r Report) chart() template.URL {
	predicted, measured := plot.Series{Name: "predicted"}, plot.Series{Name: "measured"}
	for _, p := range r.Policies {
		add := func(series *plot.Series, ns int64) {
			if ns > 0 && p.DataBytes > 0 {
				size := float64(p.DataBytes)
				series.Points = append(series.Points, plot.Point{Label: p.Policy, X: 1e3 * float64(ns) / size, Size: 100 * float64(p.StoredBytes) / size})
			}
		}
		add(&predicted, p.PredictedNs)
		add(&measured, p.MeasuredNs)
	}
	chart := plot.Chart{Title: "Size against decode time", Axis: plot.Time, Series: slices.DeleteFunc([]plot.Series{predicted, measured}, func(s plot.Series) bool { return len(s.Points) == 0 })}
	if len(chart.Series) == 0 {
		return ""
	}
	return template.URL("data:image/svg+xml;base64," + base64.StdEncoding.EncodeToString([]byte(chart.SVG())))
}
