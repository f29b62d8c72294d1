#!/bin/sh
# Keys, users and profiles outlive a removal. Only a purge deletes them.
set -e

if [ "$1" = remove ] && [ -z "$DPKG_ROOT" ] && [ -d /run/systemd/system ]; then
	systemctl --system daemon-reload >/dev/null || true
fi

if [ "$1" = purge ]; then
	if command -v deb-systemd-helper >/dev/null; then
		deb-systemd-helper purge tunnelctl.service >/dev/null || true
	fi
	rm -f "$DPKG_ROOT/etc/systemd/system/multi-user.target.wants/tunnelctl-proxy.service"
	rm -rf "$DPKG_ROOT/var/lib/tunnelctl" "$DPKG_ROOT/var/log/tunnelctl"
fi
