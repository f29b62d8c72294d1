package main

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/cpuguy83/go-md2man/v2/md2man"
)

// formatPages names the sections of the reference that describe a file, and their man pages.
var formatPages = map[string]string{"Profile keys": "tunnelctl-profile.toml", "Proxy keys": "tunnelctl-proxy.toml"}

// manPages makes a page of each section of docs/reference.md, which is generated from the code.
func manPages(reference string, r release) []file {
	var files []file
	for _, text := range strings.Split(reference, "\n## ")[1:] {
		title, body, _ := strings.Cut(text, "\n\n")
		name, section := strings.ReplaceAll(title, " ", "-"), 1
		if page, ok := formatPages[title]; ok {
			name, section = page, 5
		}
		summary, body, _ := strings.Cut(body, "\n\n")
		// What comes before the first heading is the synopsis of a command, or the description of a file.
		first := map[int]string{1: "SYNOPSIS", 5: "DESCRIPTION"}[section]
		markdown := fmt.Sprintf("%% %q \"%d\" %q \"tunnelctl %s\" \"tunnelctl manual\"\n\n# NAME\n\n%s - %s\n\n# %s\n\n%s\n",
			strings.ToUpper(name), section, r.Time.Format("2006-01-02"), r.Version,
			name, strings.TrimSuffix(summary, "."), first, forTerminal(body))
		if name != "tunnelctl" {
			markdown += "\n# SEE ALSO\n\n**tunnelctl**(1)\n"
		}
		files = append(files, file{path: fmt.Sprintf("share/man/man%d/%s.%d", section, name, section), data: md2man.Render([]byte(markdown))})
	}
	return files
}

var (
	commandLink = regexp.MustCompile(`\[[^]]*\]\(#(tunnelctl[a-z-]*)\)`)
	otherLink   = regexp.MustCompile(`\[([^]]*)\]\([^)]*\)`)
	tableHead   = regexp.MustCompile(`(?m)^\|.*\|\n\|[-|]+\|\n`)
	tableRow    = regexp.MustCompile(`(?m)^\| (.*?) \| (.*) \|$`)
	heading     = regexp.MustCompile(`(?m)^### .*$`)
)

// forTerminal turns links into page names, and tables, which are too wide for a terminal, into lists.
func forTerminal(markdown string) string {
	markdown = commandLink.ReplaceAllString(markdown, "**$1**(1)")
	markdown = otherLink.ReplaceAllStringFunc(markdown, func(link string) string {
		text := otherLink.FindStringSubmatch(link)[1]
		if page, ok := formatPages[text]; ok {
			return "**" + page + "**(5)"
		}
		return text
	})
	markdown = tableRow.ReplaceAllString(tableHead.ReplaceAllString(markdown, ""), "$1\n: $2\n")
	markdown = heading.ReplaceAllStringFunc(markdown, func(line string) string { return strings.ToUpper(line[2:]) })
	return strings.ReplaceAll(markdown, `\|`, "|")
}
