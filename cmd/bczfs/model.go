package main

import (
	"log/slog"

	"bczfs/bicrit"
)

// modelSource returns where a mount gets its decode time model.
func modelSource(*slog.Logger) func(absolute bool) bicrit.Model {
	return func(bool) bicrit.Model { return bicrit.DefaultModel() }
}
