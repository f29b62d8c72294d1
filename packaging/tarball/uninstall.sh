#!/bin/sh
# Brings the tunnel down and removes what install.sh installed.
# With --purge, it also deletes the keys, users, profiles and configuration.
set -eu

prefix=/usr/local
own=$prefix/share/tunnelctl
label=com.github.tunnelctl.daemon

case "$*" in
"" | --purge) ;;
*)
	echo "usage: uninstall.sh [--purge]" >&2
	exit 2
	;;
esac
if [ "$(id -u)" -ne 0 ]; then
	echo "uninstall.sh: this needs root; run: sudo $0 $*" >&2
	exit 1
fi

if [ -x "$prefix/bin/tunnelctl" ]; then
	"$prefix/bin/tunnelctl" down >/dev/null || echo "uninstall.sh: the tunnel's routes and rules may remain until the next boot" >&2
fi
if [ "$(uname -s)" = Darwin ]; then
	state="/Library/Application Support/tunnelctl"
	launchctl bootout "system/$label" 2>/dev/null || true
	rm -f "/Library/LaunchDaemons/$label.plist" "/Library/PrivilegedHelperTools/$label"
else
	state=/var/lib/tunnelctl
	if [ -d /run/systemd/system ]; then
		systemctl disable --now tunnelctl.service tunnelctl-proxy.service || true
	fi
fi

if [ -f "$own/files" ]; then
	while read -r file; do
		rm -f "$prefix/$file"
	done <"$own/files"
fi
rm -rf "$prefix/bin/tunnelctl" "$prefix/share/doc/tunnelctl" "$own"
if [ -d /run/systemd/system ]; then
	systemctl daemon-reload
fi

if [ "$*" = --purge ]; then
	rm -rf "$state" /etc/tunnelctl /var/log/tunnelctl /var/log/tunnelctl.log
	echo "Removed, with its keys, users and profiles."
else
	echo "Removed. Its keys, users and profiles are still in $state."
fi
