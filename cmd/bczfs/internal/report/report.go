// Package report presents a store's figures to people and to programs.
package report

import (
	"encoding/json"
	"io"

	"bczfs/cmd/bczfs/internal/target"
	"bczfs/store"
)

// Report is the figures of one place.
type Report struct {
	target.Place
	store.Stats
	// Remote is set for the root of a store that has a bucket.
	Remote *store.RemoteStatus `json:"remote,omitempty"`
}

// WriteJSON writes one object for each report.
func WriteJSON(w io.Writer, reports []Report) error {
	encoder := newEncoder(w)
	for _, report := range reports {
		if err := encoder.Encode(report); err != nil {
			return err
		}
	}
	return nil
}

func newEncoder(w io.Writer) *json.Encoder {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder
}
