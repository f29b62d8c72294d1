// Packaging builds a release: .deb, .rpm and tarballs for Linux, tarballs and a
// Homebrew formula for macOS, and their checksums. One commit and one Go
// release always give the same bytes.
//
//	go run ./packaging [-out DIR] [-version X.Y.Z] [-targets linux/amd64,...] [-formats tar,deb,rpm]
package main

import (
	"bytes"
	"context"
	"crypto/sha256"
	"flag"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

const homepage = "https://github.com/tunnelctl/tunnelctl"

// target is an operating system and an architecture, as Go names them.
type target struct{ OS, Arch string }

func (t target) String() string { return t.OS + "/" + t.Arch }

var allTargets = []target{{"linux", "amd64"}, {"linux", "arm64"}, {"darwin", "amd64"}, {"darwin", "arm64"}}

// format is a kind of package.
type format string

const (
	tarFormat format = "tar"
	debFormat format = "deb"
	rpmFormat format = "rpm"
)

var allFormats = []format{tarFormat, debFormat, rpmFormat}

// choose returns the members of all that a list with commas names, once each.
func choose[T comparable](all []T, list string) ([]T, error) {
	var chosen []T
	for name := range strings.SplitSeq(list, ",") {
		i := slices.IndexFunc(all, func(v T) bool { return fmt.Sprint(v) == strings.TrimSpace(name) })
		if i < 0 {
			return nil, fmt.Errorf("%q is not one of %v", name, all)
		}
		if !slices.Contains(chosen, all[i]) {
			chosen = append(chosen, all[i])
		}
	}
	return chosen, nil
}

// builder makes one release.
type builder struct {
	release
	maintainer string
	url        string // where the tarballs will be published
	targets    []target
	formats    []format

	root string            // the module's folder
	out  string            // where the results go
	work string            // scratch space
	sums map[string]string // SHA-256 of each result, by file name
}

func main() {
	b := &builder{targets: allTargets, formats: allFormats, sums: map[string]string{}}
	flag.StringVar(&b.out, "out", "dist", "write the results to `DIR`")
	flag.StringVar(&b.Version, "version", "", "the release's version (default: from the newest git tag and the commit)")
	flag.StringVar(&b.maintainer, "maintainer", "The tunnelctl authors <tunnelctl@example.invalid>", "the packages' contact")
	flag.StringVar(&b.url, "url", "", "where the Homebrew formula finds the tarballs (default: the project's release page)")
	flag.Func("targets", "build only these, such as linux/amd64,darwin/arm64", func(list string) (err error) {
		b.targets, err = choose(allTargets, list)
		return err
	})
	flag.Func("formats", "build only these, of tar, deb and rpm", func(list string) (err error) {
		b.formats, err = choose(allFormats, list)
		return err
	})
	flag.Parse()
	if flag.NArg() > 0 {
		flag.Usage()
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := b.build(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "packaging:", err)
		os.Exit(1)
	}
}

func (b *builder) build(ctx context.Context) (err error) {
	if b.root, err = b.run(ctx, nil, "go", "list", "-m", "-f", "{{.Dir}}"); err != nil {
		return err
	}
	if b.release, err = b.identify(ctx); err != nil {
		return err
	}
	if b.work, err = os.MkdirTemp("", "tunnelctl-packaging-"); err != nil {
		return err
	}
	defer os.RemoveAll(b.work)
	if err := os.MkdirAll(b.out, 0o755); err != nil {
		return err
	}
	manual, err := b.manual(ctx)
	if err != nil {
		return err
	}
	for _, t := range b.targets {
		if err := b.buildTarget(ctx, t, manual); err != nil {
			return fmt.Errorf("%s: %w", t, err)
		}
	}
	if err := b.formula(); err != nil {
		return err
	}
	var sums bytes.Buffer
	for _, name := range slices.Sorted(maps.Keys(b.sums)) {
		fmt.Fprintf(&sums, "%s  %s\n", b.sums[name], name)
	}
	return b.publish("SHA256SUMS", sums.Bytes())
}

func (b *builder) buildTarget(ctx context.Context, t target, manual []file) error {
	fmt.Fprintf(os.Stderr, "building tunnelctl %s for %s\n", b.Version, t)
	files, err := b.program(ctx, t)
	if err != nil {
		return err
	}
	files = append(files, manual...)
	for _, f := range b.formats {
		switch {
		case f == tarFormat:
			err = b.tarball(t, files)
		case f == debFormat && t.OS == "linux":
			err = b.deb(ctx, t, files)
		case f == rpmFormat && t.OS == "linux":
			err = b.rpm(ctx, t, files)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// publish writes one result, and names it on standard output.
func (b *builder) publish(name string, data []byte) error {
	path := filepath.Join(b.out, name)
	if err := os.WriteFile(path, data, 0o644); err != nil {
		return err
	}
	b.sums[name] = fmt.Sprintf("%x", sha256.Sum256(data))
	_, err := io.WriteString(os.Stdout, path+"\n")
	return err
}

// run returns the trimmed output of a command run in the module's folder.
func (b *builder) run(ctx context.Context, env []string, name string, args ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Dir, cmd.Env, cmd.Stderr = b.root, append(os.Environ(), env...), &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s %s: %w\n%s", name, strings.Join(args, " "), err, bytes.TrimSpace(stderr.Bytes()))
	}
	return strings.TrimSpace(string(out)), nil
}
