package main

import (
	"context"
	"log/slog"

	"github.com/spf13/cobra"

	"bczfs/bicrit"
	"bczfs/cmd/bczfs/internal/hostmodel"
	"bczfs/internal/reach"
)

// modelSource returns where a store that a command opens gets its decode time model.
func modelSource(source *hostmodel.Source) func(absolute bool) bicrit.Model {
	return func(absolute bool) bicrit.Model {
		model, err := source.Model(context.Background(), absolute)
		if err != nil {
			source.Log.Error("calibration failed: speed= and time= rest on the built-in model, which is another machine's", "cause", err)
			model = bicrit.DefaultModel()
		}
		return hostmodel.InMount(model)
	}
}

// daemonModels is modelSource for a mount.
func daemonModels(log *slog.Logger) func(absolute bool) bicrit.Model {
	source := &hostmodel.Source{Log: log}
	source.Shun(reach.MountPoints)
	return modelSource(source)
}

// commandModel returns the model for a command that runs in the foreground.
func commandModel(command *cobra.Command, absolute bool) (bicrit.Model, error) {
	return (&hostmodel.Source{Log: commandLog(command)}).Model(command.Context(), absolute)
}
