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
	// Live is where the live store is mounted, if it is. Mount may show a snapshot.
	Live string `json:"-"`
	// Remote is set for the root of a store that has a bucket.
	Remote *store.RemoteStatus `json:"remote,omitempty"`
	// Owners is set if it is asked for.
	Owners []Owner `json:"owners,omitempty"`
	// Quotas has those above the place, on it and under it.
	Quotas []store.Quota `json:"quotas,omitempty"`
}

// WriteJSON writes each value by itself.
func WriteJSON[T any](w io.Writer, values ...T) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	for _, value := range values {
		if err := encoder.Encode(value); err != nil {
			return err
		}
	}
	return nil
}
