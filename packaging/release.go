package main

import (
	"context"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// release is all that a build takes from outside the source.
type release struct {
	Version string
	Time    time.Time // stamped on every file in place of the clock
}

// versionPattern is what dpkg, rpm and a file name all accept. A hyphen would start a package revision.
var versionPattern = regexp.MustCompile(`^[0-9][0-9A-Za-z.+~]*$`)

// identify takes the time from $SOURCE_DATE_EPOCH or the commit, and the version from the flag or git.
func (b *builder) identify(ctx context.Context) (r release, err error) {
	const hint = "outside a git checkout, set SOURCE_DATE_EPOCH and pass -version"
	epoch := os.Getenv("SOURCE_DATE_EPOCH")
	if epoch == "" {
		if epoch, err = b.run(ctx, nil, "git", "log", "-1", "--no-show-signature", "--format=%ct"); err != nil {
			return r, fmt.Errorf("%w\n%s", err, hint)
		}
	}
	seconds, err := strconv.ParseInt(epoch, 10, 64)
	if err != nil || seconds <= 0 {
		return r, fmt.Errorf("SOURCE_DATE_EPOCH is %q, not a count of seconds since 1970", epoch)
	}
	r = release{Version: strings.TrimPrefix(b.Version, "v"), Time: time.Unix(seconds, 0).UTC()}
	if r.Version == "" {
		described, err := b.run(ctx, nil, "git", "describe", "--tags", "--match=v[0-9]*", "--long", "--always", "--dirty", "--abbrev=12")
		if err != nil {
			return r, fmt.Errorf("%w\n%s", err, hint)
		}
		r.Version = versionFrom(described, r.Time)
	}
	if !versionPattern.MatchString(r.Version) {
		return r, fmt.Errorf("%q cannot be a package's version; write it as 1.2.3 or 1.2.3~rc1", r.Version)
	}
	return r, nil
}

var describedPattern = regexp.MustCompile(`^v(.+)-([0-9]+)-g([0-9a-f]+)$`)

// versionFrom turns the output of git describe into a version that sorts, for
// dpkg and rpm, after the last tag and after every earlier commit.
func versionFrom(described string, committed time.Time) string {
	described, dirty := strings.CutSuffix(described, "-dirty")
	tag, distance, commit := "0.0.0", "", described
	if m := describedPattern.FindStringSubmatch(described); m != nil {
		tag, distance, commit = strings.ReplaceAll(m[1], "-", "~"), m[2], m[3]
	}
	if distance == "0" && !dirty {
		return tag
	}
	version := tag + "+git" + committed.Format("20060102150405") + "." + commit
	if dirty {
		version += ".dirty"
	}
	return version
}
