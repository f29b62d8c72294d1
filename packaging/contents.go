package main

import (
	"bytes"
	"context"
	"embed"
	"fmt"
	"maps"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"text/template"
)

//go:embed deb examples macos rpm systemd tarball nfpm.yaml
var assets embed.FS

// file is one file of an installation. Its path is relative to the prefix, /usr or /usr/local.
type file struct {
	path       string
	data       []byte
	executable bool
}

func (f file) mode() int64 {
	if f.executable {
		return 0o755
	}
	return 0o644
}

const (
	docDir  = "share/doc/tunnelctl/"
	program = "./cmd/tunnelctl"
)

// asset returns an embedded file. Names are constants, so a wrong one is a bug.
func asset(name string) []byte {
	data, err := assets.ReadFile(name)
	if err != nil {
		panic(err)
	}
	return data
}

// render fills in an embedded template.
func render[T any](name string, data T) ([]byte, error) {
	t, err := template.ParseFS(assets, name)
	if err != nil {
		return nil, err
	}
	var out bytes.Buffer
	err = t.Execute(&out, data)
	return out.Bytes(), err
}

// env overrides the settings by which a builder's environment could change the binary.
func (t target) env() []string {
	return []string{
		"GOOS=" + t.OS, "GOARCH=" + t.Arch, "CGO_ENABLED=0", "GOAMD64=v1", "GOARM64=v8.0",
		"GOFLAGS=-mod=readonly", "GOWORK=off", "GOEXPERIMENT=", "GOFIPS140=off",
	}
}

// compile returns the path of the binary for t.
func (b *builder) compile(ctx context.Context, t target) (string, error) {
	binary := filepath.Join(b.work, t.OS+"-"+t.Arch, "tunnelctl")
	_, err := b.run(ctx, t.env(), "go", "build", "-trimpath", "-buildvcs=false",
		"-ldflags=-s -w -X main.version="+b.Version, "-o", binary, program)
	return binary, err
}

// program returns the files that differ between targets.
func (b *builder) program(ctx context.Context, t target) ([]file, error) {
	path, err := b.compile(ctx, t)
	if err != nil {
		return nil, err
	}
	binary, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	licences, err := b.licences(ctx, t)
	if err != nil {
		return nil, err
	}
	files := []file{{path: "bin/tunnelctl", data: binary, executable: true}, {path: docDir + "THIRD-PARTY-LICENSES", data: licences}}
	if t.OS == "linux" {
		for _, unit := range []string{"tunnelctl.service", "tunnelctl-proxy.service"} {
			files = append(files, file{path: "lib/systemd/system/" + unit, data: asset("systemd/" + unit)})
		}
	}
	return files, nil
}

// manual returns the files that all targets share: man pages, completions, examples and documents.
func (b *builder) manual(ctx context.Context) ([]file, error) {
	reference, err := os.ReadFile(filepath.Join(b.root, "docs", "reference.md"))
	if err != nil {
		return nil, err
	}
	files := manPages(string(reference), b.release)

	native, err := b.compile(ctx, target{runtime.GOOS, runtime.GOARCH})
	if err != nil {
		return nil, err
	}
	for shell, path := range map[string]string{
		"bash": "share/bash-completion/completions/tunnelctl",
		"fish": "share/fish/vendor_completions.d/tunnelctl.fish",
		"zsh":  zshCompletion,
	} {
		script, err := b.run(ctx, nil, native, "completion", shell)
		if err != nil {
			return nil, err
		}
		files = append(files, file{path: path, data: []byte(script + "\n")})
	}

	for _, name := range []string{"examples/profile.toml", "examples/proxy.toml"} {
		files = append(files, file{path: docDir + name, data: asset(name)})
	}
	pages, err := filepath.Glob(filepath.Join(b.root, "docs", "*.md"))
	if err != nil {
		return nil, err
	}
	for _, page := range append(pages, filepath.Join(b.root, "LICENSE")) {
		data, err := os.ReadFile(page)
		if err != nil {
			return nil, err
		}
		files = append(files, file{path: docDir + filepath.Base(page), data: data})
	}
	return files, nil
}

const zshCompletion = "share/zsh/site-functions/_tunnelctl"

// licences gathers the terms of Go and of every module linked into the binary for t.
func (b *builder) licences(ctx context.Context, t target) ([]byte, error) {
	goroot, err := b.run(ctx, nil, "go", "env", "GOROOT")
	if err != nil {
		return nil, err
	}
	list, err := b.run(ctx, t.env(), "go", "list", "-deps", "-f",
		"{{with .Module}}{{if not .Main}}{{.Path}} {{.Version}}\t{{.Dir}}{{end}}{{end}}", program)
	if err != nil {
		return nil, err
	}
	dirs := map[string]string{"The Go standard library": goroot}
	if _, err := os.Stat(filepath.Join(goroot, "LICENSE")); err != nil { // Homebrew keeps it one level up
		dirs["The Go standard library"] = filepath.Dir(goroot)
	}
	for line := range strings.SplitSeq(list, "\n") {
		if module, dir, ok := strings.Cut(line, "\t"); ok {
			dirs[module] = dir
		}
	}
	return gatherLicences(dirs)
}

var licenceName = regexp.MustCompile(`(?i)^(licen[cs]e|copying|notice|patents)([-.]\w+)?$`)

// gatherLicences joins the licence files in each module's folder. A module without one stops the release.
func gatherLicences(dirs map[string]string) ([]byte, error) {
	out := bytes.NewBufferString("The tunnelctl binary contains the following software.\n")
	for _, module := range slices.Sorted(maps.Keys(dirs)) {
		entries, err := os.ReadDir(dirs[module])
		if err != nil {
			return nil, err
		}
		before := out.Len()
		for _, entry := range entries {
			if entry.IsDir() || !licenceName.MatchString(entry.Name()) || path.Ext(entry.Name()) == ".go" {
				continue
			}
			text, err := os.ReadFile(filepath.Join(dirs[module], entry.Name()))
			if err != nil {
				return nil, err
			}
			fmt.Fprintf(out, "\n==== %s: %s ====\n\n%s\n", module, entry.Name(), bytes.TrimSpace(text))
		}
		if out.Len() == before {
			return nil, fmt.Errorf("%s has no licence file in %s", module, dirs[module])
		}
	}
	return out.Bytes(), nil
}
