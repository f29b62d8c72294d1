#!/bin/sh
# Keys, users and profiles stay in /var/lib/tunnelctl.
if [ "$1" -eq 0 ] && [ -d /run/systemd/system ]; then
	systemctl daemon-reload || true
fi
