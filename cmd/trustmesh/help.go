package main

import (
	"strings"

	"github.com/spf13/cobra"
)

// examples are those of the commands that a table or cobra makes, by path.
var examples = map[string][]string{
	"":                      {"trustmesh demo", "trustmesh init && trustmesh up", "trustmesh doctor"},
	"help":                  {"trustmesh help acl probe"},
	"completion bash":       {"source <(trustmesh completion bash)"},
	"completion zsh":        {`trustmesh completion zsh > "${fpath[1]}/_trustmesh"`},
	"completion fish":       {"trustmesh completion fish > ~/.config/fish/completions/trustmesh.fish"},
	"completion powershell": {"trustmesh completion powershell | Out-String | Invoke-Expression"},
	"logout":                {"trustmesh logout --gateway https://mesh.example.org"},
	"policy check":          {"trustmesh policy check --policy-file policies.yaml --node-config node.yaml"},

	"iam bootstrap":              {"export TRUSTMESH_API_KEY=$(trustmesh iam bootstrap)"},
	"iam change-password":        {"trustmesh iam change-password"},
	"iam create-workspace":       {"trustmesh iam create-workspace finance --name Finance"},
	"iam delete-user":            {"trustmesh iam delete-user clerk"},
	"iam disable-user":           {"trustmesh iam disable-user clerk"},
	"iam disable-workspace":      {"trustmesh iam disable-workspace finance"},
	"iam enable-user":            {"trustmesh iam enable-user clerk"},
	"iam get-signing-key-public": {"trustmesh iam get-signing-key-public > login-key.pem"},
	"iam get-user":               {"trustmesh iam get-user clerk --json"},
	"iam get-workspace":          {"trustmesh iam get-workspace finance"},
	"iam list-api-keys":          {"trustmesh iam list-api-keys clerk"},
	"iam list-users":             {"trustmesh iam list-users"},
	"iam list-workspaces":        {"trustmesh iam list-workspaces"},
	"iam logout":                 {"trustmesh iam logout"},
	"iam recover":                {"trustmesh iam recover --config prod.yaml"},
	"iam reset-password":         {"trustmesh iam reset-password clerk"},
	"iam revoke-api-key":         {`trustmesh iam revoke-api-key "$KEY_ID"`},
	"iam rotate-signing-key":     {"trustmesh iam rotate-signing-key"},
	"iam update-user":            {"trustmesh iam update-user clerk --role writer"},
	"iam update-workspace":       {"trustmesh iam update-workspace finance --enabled=false"},
	"iam whoami":                 {"trustmesh iam whoami"},
	"iam":                        {"trustmesh iam create-user --username clerk --role reader", "trustmesh iam create-api-key clerk --name laptop"},

	"revoke component": {"trustmesh revoke component billing", "trustmesh revoke component billing --lift"},
	"revoke key":       {`trustmesh revoke key -- "$THUMBPRINT"`},
	"revoke list":      {"trustmesh revoke list --json"},
	"revoke peer":      {`trustmesh revoke peer "$PEER_ID"`},
	"revoke task":      {`trustmesh revoke task "$TASK_ID"`},
	"revoke token":     {`trustmesh revoke token "$JTI"`},
	"revoke user":      {"trustmesh revoke user clerk", "trustmesh revoke user 248289761001 --idp https://login.example.org"},
}

// walk visits a command after those under it.
func walk(cmd *cobra.Command, visit func(cmd *cobra.Command, path string)) {
	for _, sub := range cmd.Commands() {
		walk(sub, visit)
	}
	visit(cmd, strings.TrimSpace(strings.TrimPrefix(cmd.CommandPath(), cmd.Root().Name())))
}

// addExamples gives a group that has none the first example of each of its commands.
func addExamples(root *cobra.Command) {
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	walk(root, func(cmd *cobra.Command, path string) {
		if cmd.Example != "" {
			return
		}
		lines := examples[path]
		for i, subs := 0, cmd.Commands(); examples[path] == nil && i < len(subs); i++ {
			first, _, _ := strings.Cut(strings.TrimSpace(subs[i].Example), "\n")
			lines = append(lines, first)
		}
		if lines != nil {
			cmd.Example = "  " + strings.Join(lines, "\n  ")
		}
	})
}
