package main

import (
	"archive/tar"
	"bytes"
	"cmp"
	"compress/gzip"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
)

const launchdPlist = "com.github.tunnelctl.daemon.plist"

func (b *builder) tarballName(t target) string {
	return fmt.Sprintf("tunnelctl_%s_%s_%s", b.Version, t.OS, t.Arch)
}

// tarball packs an installation for /usr/local, with the scripts that put it there and take it away.
func (b *builder) tarball(t target, files []file) error {
	files = slices.Clone(files)
	for i, f := range files {
		if path.Ext(f.path) == ".service" {
			files[i].data = bytes.ReplaceAll(f.data, []byte("/usr/bin/tunnelctl"), []byte("/usr/local/bin/tunnelctl"))
		}
	}
	files = append(files,
		file{path: "install.sh", data: asset("tarball/install.sh"), executable: true},
		file{path: "uninstall.sh", data: asset("tarball/uninstall.sh"), executable: true})
	if t.OS == "darwin" {
		files = append(files, file{path: launchdPlist, data: asset("macos/" + launchdPlist)})
	}
	archive, err := b.archive(b.tarballName(t), files)
	if err != nil {
		return err
	}
	return b.publish(b.tarballName(t)+".tar.gz", archive)
}

// archive makes a .tar.gz of files under the folder top, with nothing in it of the machine that made it.
func (r release) archive(top string, files []file) ([]byte, error) {
	var out bytes.Buffer
	w := tar.NewWriter(&out)
	for _, f := range sorted(files) {
		err := w.WriteHeader(&tar.Header{
			Name: path.Join(top, f.path), Size: int64(len(f.data)), Mode: f.mode(), ModTime: r.Time, Uname: "root",
		})
		if err != nil {
			return nil, err
		}
		if _, err := w.Write(f.data); err != nil {
			return nil, err
		}
	}
	if err := w.Close(); err != nil {
		return nil, err
	}
	return compress(out.Bytes())
}

func sorted(files []file) []file {
	return slices.SortedFunc(slices.Values(files), func(a, b file) int { return strings.Compare(a.path, b.path) })
}

// compress is gzip -9n, as Debian wants it.
func compress(data []byte) ([]byte, error) {
	var out bytes.Buffer
	w, err := gzip.NewWriterLevel(&out, gzip.BestCompression)
	if err != nil {
		return nil, err
	}
	_, err = w.Write(data)
	err = errors.Join(err, w.Close())
	return out.Bytes(), err
}

// formula writes the Homebrew formula for the macOS tarballs, if any were built.
func (b *builder) formula() error {
	type download struct{ CPU, URL, SHA256 string }
	var downloads []download
	base := strings.TrimSuffix(cmp.Or(b.url, homepage+"/releases/download/v"+b.Version), "/")
	for _, t := range b.targets {
		if name := b.tarballName(t) + ".tar.gz"; t.OS == "darwin" && b.sums[name] != "" {
			cpu := map[string]string{"amd64": "intel", "arm64": "arm"}[t.Arch]
			downloads = append(downloads, download{cpu, base + "/" + name, b.sums[name]})
		}
	}
	if downloads == nil {
		return nil
	}
	text, err := render("macos/tunnelctl.rb.tmpl", struct {
		Version, Homepage string
		Downloads         []download
	}{b.Version, homepage, downloads})
	if err != nil {
		return err
	}
	return b.publish("tunnelctl.rb", text)
}
