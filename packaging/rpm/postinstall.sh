#!/bin/sh
# $1 counts the installed versions: 1 on a first installation, more during an upgrade.
# The client daemon does nothing until `tunnelctl up`. The proxy opens a port, so it stays disabled.
if [ "$1" -eq 1 ] && command -v systemctl >/dev/null; then
	systemctl --quiet --no-reload enable tunnelctl.service || true
fi
if [ -d /run/systemd/system ]; then
	systemctl daemon-reload || true
	if [ "$1" -eq 1 ]; then
		systemctl start tunnelctl.service || true
	else
		systemctl try-restart tunnelctl.service tunnelctl-proxy.service || true
	fi
fi
