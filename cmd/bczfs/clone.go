package main

import "github.com/spf13/cobra"

func newCloneCommand() *cobra.Command { return &cobra.Command{Use: "clone", Hidden: true} }
