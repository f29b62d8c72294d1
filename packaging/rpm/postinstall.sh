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
		if /usr/bin/tunnelctl status --json | grep -q '"kill_switch": true'; then
			# A clean stop would lift the kill switch. A crash leaves it in force.
			systemctl kill --signal=KILL tunnelctl.service || true
		fi
		systemctl try-restart tunnelctl.service tunnelctl-proxy.service || true
	fi
fi
