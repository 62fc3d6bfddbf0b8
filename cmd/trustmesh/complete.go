package main

import (
	"slices"

	"github.com/spf13/cobra"

	"github.com/trustmesh/trustmesh/internal/audit"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/trustcard"
)

// addCompletions tells the shell what arguments and flags take. It reads only
// the mesh file, so that a tab never waits for the network.
func (a *app) addCompletions(root *cobra.Command) {
	anyID := a.completeIDs(func(meshfile.Component) bool { return true })
	ownID := a.completeIDs(func(c meshfile.Component) bool { return !c.External })
	arguments := map[string]cobra.CompletionFunc{"run": ownID, "keys rotate": ownID, "revoke component": anyID}
	flags := map[string]cobra.CompletionFunc{
		"as":         anyID,
		"agent":      a.completeIDs(func(c meshfile.Component) bool { return c.Type == trustcard.Agent }),
		"format":     completeFormat,
		"kind":       oneOf(audit.Kinds...),
		"role":       oneOf("reader", "writer", "admin"),
		"log-level":  oneOf("debug", "info", "warn", "error"),
		"log-format": oneOf("text", "json"),
	}
	takeFiles := []string{"init", "acl audit", "acl who-can"}
	walk(root, func(cmd *cobra.Command, path string) {
		switch complete := arguments[path]; {
		case complete != nil:
			cmd.ValidArgsFunction = firstArgument(complete)
		case cmd.ValidArgsFunction == nil && !slices.Contains(takeFiles, path):
			cmd.ValidArgsFunction = cobra.NoFileCompletions
		}
		for name, complete := range flags {
			if cmd.LocalFlags().Lookup(name) != nil {
				cobra.CheckErr(cmd.RegisterFlagCompletionFunc(name, complete))
			}
		}
	})
}

func oneOf[T ~string](words ...T) cobra.CompletionFunc {
	var choices []cobra.Completion
	for _, word := range words {
		choices = append(choices, string(word))
	}
	return cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp)
}

func firstArgument(complete cobra.CompletionFunc) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
		if len(args) > 0 {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		return complete(cmd, args, typed)
	}
}

func (a *app) completeIDs(fits func(meshfile.Component) bool) cobra.CompletionFunc {
	return func(*cobra.Command, []string, string) (ids []cobra.Completion, _ cobra.ShellCompDirective) {
		if file, err := a.load(); err == nil {
			for _, c := range file.Components {
				if fits(c) {
					ids = append(ids, cobra.CompletionWithDesc(c.ID, string(c.Type)))
				}
			}
		}
		return ids, cobra.ShellCompDirectiveNoFileComp
	}
}

func completeFormat(cmd *cobra.Command, args []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
	var names []string
	for _, format := range compileFormats {
		if cmd.Name() == "compile" || aclReaders[format.name] != nil {
			names = append(names, format.name)
		}
	}
	return oneOf(names...)(cmd, args, typed)
}
