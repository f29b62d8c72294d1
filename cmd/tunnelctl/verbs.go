package main

import "github.com/spf13/cobra"

type verbGroup struct {
	title string
	verbs []*cobra.Command
}

// verbs lists the commands in the order that help shows them.
func verbs(a *app) []verbGroup {
	return []verbGroup{
		{"On a client:", []*cobra.Command{
			upCommand(a),
			downCommand(a),
			statusCommand(a),
			setCommand(a),
			profileCommand(a),
			daemonCommand(a),
		}},
		{"On a server:", []*cobra.Command{
			// serve, invite, peers
		}},
		{"Anywhere:", []*cobra.Command{
			versionCommand(a),
		}},
	}
}
