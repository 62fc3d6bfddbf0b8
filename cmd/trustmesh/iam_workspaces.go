package main

import "github.com/spf13/cobra"

type workspaceFields struct {
	ID      string  `json:"id"`
	Name    *string `json:"name,omitzero"`
	Enabled *bool   `json:"enabled,omitzero"`
}

type workspaceRecord struct {
	ID      string `json:"id"`
	Name    string `json:"name"`
	Enabled bool   `json:"enabled"`
}

func workspaceCommand(operation, short string) *cobra.Command {
	return iamOperation{
		use: operation + " ID", short: short, args: cobra.ExactArgs(1), show: showWorkspace,
		fill: func(_ *cobra.Command, args []string, request *iamRequest) error {
			request.WorkspaceRecord = &workspaceFields{ID: args[0]}
			return nil
		},
	}.command()
}

func editWorkspaceCommand(operation, short string) *cobra.Command {
	var w workspaceRecord
	cmd := iamOperation{
		use: operation + " ID", short: short, args: cobra.ExactArgs(1), show: showWorkspace,
		fill: func(cmd *cobra.Command, args []string, request *iamRequest) error {
			request.WorkspaceRecord = &workspaceFields{ID: args[0], Name: given(cmd, "name", w.Name), Enabled: given(cmd, "enabled", w.Enabled)}
			return nil
		},
	}.command()
	cmd.Flags().StringVar(&w.Name, "name", "", "the name to show")
	cmd.Flags().BoolVar(&w.Enabled, "enabled", true, "whether its users may do anything")
	return cmd
}

func showWorkspace(a iamAnswer) error {
	return showWorkspaces(iamAnswer{Workspaces: []workspaceRecord{a.Workspace}})
}

func showWorkspaces(a iamAnswer) error {
	rows := [][]string{{"ID", "STATE", "NAME"}}
	for _, w := range a.Workspaces {
		rows = append(rows, []string{w.ID, enabledWord(w.Enabled), w.Name})
	}
	return printTable(rows)
}
