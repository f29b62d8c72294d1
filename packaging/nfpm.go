package main

import (
	"context"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"
)

// nfpm is run, not imported: its hundred modules stay out of go.mod, and out of every build but a release's.
const nfpm = "github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0"

// deb lays the files out as Debian policy asks.
func (b *builder) deb(ctx context.Context, t target, files []file) error {
	files = slices.Clone(files)
	for i, f := range files {
		switch f.path {
		case zshCompletion:
			files[i].path = "share/zsh/vendor-completions/_tunnelctl"
		case docDir + "LICENSE":
			files[i].path = docDir + "copyright"
		}
	}
	changelog, err := compress(fmt.Appendf(nil, "tunnelctl (%s) unstable; urgency=medium\n\n  * See the git history for what has changed.\n\n -- %s  %s\n",
		b.Version, b.maintainer, b.Time.Format(time.RFC1123Z)))
	if err != nil {
		return err
	}
	files = append(files,
		file{path: docDir + "changelog.gz", data: changelog},
		file{path: "share/lintian/overrides/tunnelctl", data: asset("deb/lintian-overrides")})
	return b.pack(ctx, debFormat, fmt.Sprintf("tunnelctl_%s_%s.deb", b.Version, t.Arch), t, files)
}

func (b *builder) rpm(ctx context.Context, t target, files []file) error {
	arch := map[string]string{"amd64": "x86_64", "arm64": "aarch64"}[t.Arch]
	return b.pack(ctx, rpmFormat, fmt.Sprintf("tunnelctl-%s-1.%s.rpm", b.Version, arch), t, files)
}

// content is one entry of nfpm's list of contents.
type content struct {
	Source, Destination, Type string
	Mode                      int64
}

// pack stages the files and the maintainer scripts, and has nfpm make a package of the given format.
func (b *builder) pack(ctx context.Context, kind format, name string, t target, files []file) error {
	stage := filepath.Join(b.work, string(kind)+"-"+t.Arch)
	if err := os.CopyFS(stage, assets); err != nil {
		return err
	}
	var contents []content
	for i, f := range sorted(files) {
		c := content{Source: filepath.Join(stage, strconv.Itoa(i)), Destination: "/usr/" + f.path, Type: "file", Mode: f.mode()}
		var err error
		switch {
		case strings.HasPrefix(f.path, "share/man/"):
			c.Destination += ".gz"
			if f.data, err = compress(f.data); err != nil {
				return err
			}
		case kind == rpmFormat && strings.Contains(path.Base(f.path), "LICENSE"):
			c.Type = "license"
		}
		if err := os.WriteFile(c.Source, f.data, 0o600); err != nil {
			return err
		}
		contents = append(contents, c)
	}
	config, err := render("nfpm.yaml", struct {
		release
		Format, Arch, Maintainer, Homepage, Stage string
		Contents                                  []content
	}{b.release, string(kind), t.Arch, b.maintainer, homepage, stage, contents})
	if err != nil {
		return err
	}
	configPath, result := filepath.Join(stage, "config.yaml"), filepath.Join(stage, name)
	if err := os.WriteFile(configPath, config, 0o600); err != nil {
		return err
	}
	env := []string{"GOOS=" + runtime.GOOS, "GOARCH=" + runtime.GOARCH, "TZ=UTC", fmt.Sprint("SOURCE_DATE_EPOCH=", b.Time.Unix())}
	if _, err := b.run(ctx, env, "go", "run", nfpm, "package", "--config", configPath, "--packager", string(kind), "--target", result); err != nil {
		return err
	}
	data, err := os.ReadFile(result)
	if err != nil {
		return err
	}
	return b.publish(name, data)
}
