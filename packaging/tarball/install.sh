#!/bin/sh
# Installs or upgrades tunnelctl under /usr/local, and starts its client daemon.
set -eu
umask 022
cd "$(dirname "$0")"

prefix=/usr/local
own=$prefix/share/tunnelctl
label=com.github.tunnelctl.daemon

if [ "$(id -u)" -ne 0 ]; then
	echo "install.sh: this needs root; run: sudo $0" >&2
	exit 1
fi

# put MODE SOURCE DESTINATION replaces a file in one step, so that a running binary is not disturbed.
put() {
	mkdir -p "$(dirname "$3")"
	install -m "$1" "$2" "$3.new"
	mv -f "$3.new" "$3"
}

if [ "$(uname -s)" = Darwin ]; then
	# A browser marks what it downloads, and macOS then refuses a binary that Apple has not notarised.
	xattr -d com.apple.quarantine bin/tunnelctl "$label.plist" 2>/dev/null || true
fi
if ! bin/tunnelctl version; then
	echo "install.sh: this tarball is not for $(uname -sm); download the one that is" >&2
	exit 1
fi

put 755 bin/tunnelctl "$prefix/bin/tunnelctl"
put 755 uninstall.sh "$own/uninstall.sh"
files=$(find share lib -type f 2>/dev/null || true)
for file in $files; do
	put 644 "$file" "$prefix/$file"
done
# The list keeps the files of earlier versions, so that uninstall.sh removes those too.
printf '%s\n' "$files" >>"$own/files"
sort -u -o "$own/files" "$own/files"

# A clean stop would lift the kill switch. A crash leaves it in force.
guarded() { bin/tunnelctl status --json | grep -q '"kill_switch": true'; }

if [ "$(uname -s)" = Darwin ]; then
	# Homebrew gives /usr/local/bin to an ordinary user, who must not choose what launchd runs as root.
	put 755 bin/tunnelctl "/Library/PrivilegedHelperTools/$label"
	put 644 "$label.plist" "/Library/LaunchDaemons/$label.plist"
	if ! launchctl print "system/$label" >/dev/null 2>&1; then
		launchctl bootstrap system "/Library/LaunchDaemons/$label.plist"
	elif guarded; then
		launchctl kill SIGKILL "system/$label"
	else
		launchctl kickstart -k "system/$label"
	fi
else
	[ -e /etc/tunnelctl/proxy.toml ] || put 644 share/doc/tunnelctl/examples/proxy.toml /etc/tunnelctl/proxy.toml
	if [ -d /run/systemd/system ]; then
		systemctl daemon-reload
		if guarded; then
			systemctl kill --signal=KILL tunnelctl.service || true
		fi
		systemctl try-restart tunnelctl.service tunnelctl-proxy.service
		systemctl enable --now tunnelctl.service
	fi
fi
echo "Installed. To remove it: sudo $own/uninstall.sh"
