#!/bin/sh
# Removal restores the host while the binary is still here to do it. An upgrade leaves the tunnel alone.
set -e

if [ "$1" != remove ] || [ -n "$DPKG_ROOT" ]; then
	exit 0
fi

tunnelctl down >/dev/null || echo "tunnelctl: the tunnel's routes and rules may remain until the next boot" >&2
if [ -d /run/systemd/system ]; then
	deb-systemd-invoke stop tunnelctl.service tunnelctl-proxy.service >/dev/null || true
fi
