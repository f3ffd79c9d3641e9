package main

import (
	"context"
	"errors"
	"strings"

	"bczfs/cmd/bczfs/internal/target"
	"bczfs/fs"
	"bczfs/store"
)

// withStore opens path as target.Open does, with no background work to speak of.
func withStore(ctx context.Context, path string, readOnly bool, use func(*fs.Client) error) error {
	opened, _, err := target.Open(ctx, path, store.Options{ReadOnly: readOnly, Paused: true})
	if err != nil {
		return err
	}
	err = use(opened)
	// Closing repeats a loss that a sync has met.
	if closeErr := opened.Close(); closeErr != nil && (err == nil || !strings.Contains(err.Error(), closeErr.Error())) {
		return errors.Join(err, closeErr)
	}
	return err
}
