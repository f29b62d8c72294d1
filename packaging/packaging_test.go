package main

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

var testRelease = release{Version: "1.2.3", Time: time.Date(2026, 3, 4, 5, 6, 7, 0, time.UTC)}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestVersionFromGit(t *testing.T) {
	for described, want := range map[string]string{
		"v1.2.3-0-gabc123":       "1.2.3",
		"v1.2.3-rc1-0-gabc123":   "1.2.3~rc1",
		"v1.2.3-4-gabc123":       "1.2.3+git20260304050607.abc123",
		"v1.2.3-0-gabc123-dirty": "1.2.3+git20260304050607.abc123.dirty",
		"abc123":                 "0.0.0+git20260304050607.abc123",
	} {
		if got := versionFrom(described, testRelease.Time); got != want || !versionPattern.MatchString(got) {
			t.Errorf("%s gives %s, want %s", described, got, want)
		}
	}
}

func TestBadVersionIsRefused(t *testing.T) {
	t.Setenv("SOURCE_DATE_EPOCH", "1")
	for _, version := range []string{"1.2.3-rc1", "../1", "1 2", "latest"} {
		b := builder{release: release{Version: version}}
		if _, err := b.identify(t.Context()); err == nil {
			t.Errorf("%q was accepted", version)
		}
	}
}

// unpack returns each file of a .tar.gz, with its mode, owner and time on a first line.
func unpack(t *testing.T, archive []byte) map[string]string {
	unzipped, err := gzip.NewReader(bytes.NewReader(archive))
	must(t, err)
	files := map[string]string{}
	for r := tar.NewReader(unzipped); ; {
		h, err := r.Next()
		if errors.Is(err, io.EOF) {
			return files
		}
		must(t, err)
		data, err := io.ReadAll(r)
		must(t, err)
		files[h.Name] = fmt.Sprintf("%o %d %s\n%s", h.Mode, h.Uid, h.ModTime.UTC().Format(time.DateOnly), data)
	}
}

func TestTarballsAndFormula(t *testing.T) {
	b := &builder{release: testRelease, targets: allTargets, out: t.TempDir(), sums: map[string]string{}}
	files := []file{
		{path: "bin/tunnelctl", data: []byte("binary"), executable: true},
		{path: "lib/systemd/system/tunnelctl.service", data: asset("systemd/tunnelctl.service")},
	}
	build := func(target target) []byte {
		must(t, b.tarball(target, files))
		data, err := os.ReadFile(filepath.Join(b.out, b.tarballName(target)+".tar.gz"))
		must(t, err)
		return data
	}
	linux, mac := build(target{"linux", "amd64"}), build(target{"darwin", "arm64"})
	slices.Reverse(files)
	if !bytes.Equal(linux, build(target{"linux", "amd64"})) {
		t.Error("the order of the files changes the tarball")
	}
	for _, c := range []struct {
		archive    []byte
		name, want string
	}{
		{linux, "linux_amd64/bin/tunnelctl", "755 0 2026-03-04\nbinary"},
		{linux, "linux_amd64/install.sh", "755 0 2026-03-04\n#!/bin/sh"},
		{linux, "linux_amd64/lib/systemd/system/tunnelctl.service", "ExecStart=/usr/local/bin/tunnelctl daemon"},
		{mac, "darwin_arm64/" + launchdPlist, "644 0 2026-03-04\n<?xml"},
	} {
		if got := unpack(t, c.archive)["tunnelctl_1.2.3_"+c.name]; !strings.Contains(got, c.want) {
			t.Errorf("%s lacks %q:\n%s", c.name, c.want, got)
		}
	}

	must(t, b.formula())
	formula, err := os.ReadFile(filepath.Join(b.out, "tunnelctl.rb"))
	must(t, err)
	want := fmt.Sprintf("v1.2.3/tunnelctl_1.2.3_darwin_arm64.tar.gz\"\n      sha256 \"%x\"", sha256.Sum256(mac))
	if !bytes.Contains(formula, []byte(want)) || bytes.Contains(formula, []byte("on_intel")) {
		t.Errorf("the formula should name the one macOS tarball that was built:\n%s", formula)
	}
}

func TestPlistRunsTheDaemon(t *testing.T) {
	var plist struct {
		Strings   []string `xml:"dict>string"`
		Arguments []string `xml:"dict>array>string"`
	}
	must(t, xml.Unmarshal(asset("macos/"+launchdPlist), &plist))
	if plist.Strings[0]+".plist" != launchdPlist || !slices.Equal(plist.Arguments, []string{"/Library/PrivilegedHelperTools/" + plist.Strings[0], "daemon"}) {
		t.Errorf("the plist holds %+v", plist)
	}
}

func TestManPagesComeFromTheReference(t *testing.T) {
	reference, err := os.ReadFile("../docs/reference.md")
	must(t, err)
	pages := map[string]string{}
	for _, f := range manPages(string(reference), testRelease) {
		pages[strings.TrimPrefix(f.path, "share/man/")] = string(f.data)
		if bytes.Contains(f.data, []byte("|---")) || bytes.Contains(f.data, []byte("](#")) {
			t.Errorf("%s holds Markdown", f.path)
		}
	}
	for name, want := range map[string]string{
		"man1/tunnelctl.1":              `\fBtunnelctl-up\fP(1)`,
		"man1/tunnelctl-up.1":           "--retx auto|off|N",
		"man1/tunnelctl-invite-add.1":   "--endpoint",
		"man5/tunnelctl-profile.toml.5": "invite-file = FILE",
		"man5/tunnelctl-proxy.toml.5":   "listen = ADDR",
	} {
		if !strings.Contains(strings.ReplaceAll(pages[name], `\-`, "-"), want) {
			t.Errorf("%s lacks %q:\n%s", name, want, pages[name])
		}
	}
}

func TestModuleWithoutLicenceStopsTheRelease(t *testing.T) {
	with, without := t.TempDir(), t.TempDir()
	must(t, os.WriteFile(filepath.Join(with, "LICENSE.md"), []byte("the terms"), 0o644))
	must(t, os.WriteFile(filepath.Join(without, "license.go"), nil, 0o644))
	if text, err := gatherLicences(map[string]string{"a": with}); err != nil || !bytes.Contains(text, []byte("the terms")) {
		t.Errorf("got %q, %v", text, err)
	}
	if _, err := gatherLicences(map[string]string{"a": with, "b": without}); err == nil {
		t.Error("a module with no licence was let through")
	}
}
