package main

import (
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const (
	modulePrefix = "github.com/tunnelctl/tunnelctl/"
	quicGo       = "github.com/quic-go/quic-go"
)

var moduleRoot = os.DirFS("../..")

func within(pkg, folder string) bool { return strings.HasPrefix(pkg+"/", folder+"/") }

// documentedFolders returns the first column of the architecture's package table, in order.
func documentedFolders(t *testing.T) (folders []string) {
	doc, err := fs.ReadFile(moduleRoot, "docs/architecture.md")
	if err != nil {
		t.Fatal(err)
	}
	_, section, _ := strings.Cut(string(doc), "\n## Packages\n")
	section, _, _ = strings.Cut(section, "\n## ")
	for _, cell := range regexp.MustCompile(`(?m)^\|[^|]*`).FindAllString(section, -1) {
		for _, quoted := range regexp.MustCompile("`(.+?)`").FindAllStringSubmatch(cell, -1) {
			folders = append(folders, quoted[1])
		}
	}
	return folders
}

// importsByFile reads every system's files, apart from tests.
func importsByFile(t *testing.T) map[string][]string {
	imports := map[string][]string{}
	err := fs.WalkDir(moduleRoot, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && name != "." && strings.HasPrefix(entry.Name(), "."):
			return fs.SkipDir
		case path.Ext(name) != ".go" || strings.HasSuffix(name, "_test.go"):
			return nil
		}
		source, err := fs.ReadFile(moduleRoot, name)
		if err != nil {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), name, source, parser.ImportsOnly)
		imports[name] = nil
		for _, spec := range file.Imports {
			imports[name] = append(imports[name], strings.Trim(spec.Path.Value, `"`))
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return imports
}

func TestImportsFollowTheArchitecture(t *testing.T) {
	folders := documentedFolders(t)
	place := func(pkg string) int {
		return slices.IndexFunc(folders, func(folder string) bool { return within(pkg, folder) })
	}
	for _, folder := range folders {
		if _, err := fs.Stat(moduleRoot, folder); err != nil {
			t.Errorf("the table of packages is out of date: %v", err)
		}
	}
	for file, imports := range importsByFile(t) {
		pkg := path.Dir(file)
		if place(pkg) < 0 {
			t.Errorf("%s is not in the table of packages in docs/architecture.md", pkg)
		}
		for _, imported := range imports {
			if own, ok := strings.CutPrefix(imported, modulePrefix); ok && place(own) < place(pkg) {
				t.Errorf("%s imports %s, which is not below it in docs/architecture.md", file, own)
			}
			if within(imported, quicGo) && imported != quicGo+"/quicvarint" && pkg != "internal/carrier" && pkg != "internal/netlab/plainip" {
				t.Errorf("%s imports %s, which internal/carrier is to hide", file, imported)
			}
		}
	}
}
