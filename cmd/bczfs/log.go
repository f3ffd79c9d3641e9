package main

import (
	"context"
	"log/slog"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"bczfs/cmd/bczfs/internal/text"
)

// commandLog prints what a daemon would log as a command's other messages are printed.
func commandLog(command *cobra.Command) *slog.Logger { return slog.New(plainLines{command: command}) }

type plainLines struct {
	command *cobra.Command
	attrs   []slog.Attr
}

func (plainLines) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelInfo }

func (p plainLines) WithGroup(string) slog.Handler { return p }

func (p plainLines) WithAttrs(attrs []slog.Attr) slog.Handler {
	return plainLines{p.command, slices.Concat(p.attrs, attrs)}
}

func (p plainLines) Handle(_ context.Context, record slog.Record) error {
	line := "bczfs: " + record.Message
	if record.Level >= slog.LevelWarn {
		line = "bczfs: warning: " + record.Message
	}
	record = record.Clone()
	record.AddAttrs(p.attrs...)
	var details []string
	for attr := range record.Attrs {
		details = append(details, attr.Key+": "+text.Name(attr.Value.String()))
	}
	if len(details) > 0 {
		line += " (" + strings.Join(details, "; ") + ")"
	}
	p.command.PrintErrln(line)
	return nil
}
