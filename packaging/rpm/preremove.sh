#!/bin/sh
# $1 counts the versions that will remain: 0 on removal, more during an upgrade.
[ "$1" -eq 0 ] || exit 0

/usr/bin/tunnelctl down >/dev/null || echo "tunnelctl: the tunnel's routes and rules may remain until the next boot" >&2
if [ -d /run/systemd/system ]; then
	systemctl stop tunnelctl.service tunnelctl-proxy.service || true
fi
if command -v systemctl >/dev/null; then
	systemctl --quiet --no-reload disable tunnelctl.service tunnelctl-proxy.service || true
fi
