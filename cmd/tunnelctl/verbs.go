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
			doctorCommand(a),
			daemonCommand(a),
		}},
		{"On a server:", []*cobra.Command{
			serveCommand(a),
			inviteCommand(a),
			peersCommand(a),
		}},
		{"Anywhere:", []*cobra.Command{
			demoCommand(a),
			versionCommand(a),
		}},
	}
}
