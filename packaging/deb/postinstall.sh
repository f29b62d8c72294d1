#!/bin/sh
# The client daemon starts now and at boot; it does nothing until `tunnelctl up`.
# The proxy opens a port, so enabling it is left to the administrator.
set -e

case "$1" in
configure | abort-upgrade | abort-deconfigure | abort-remove) ;;
*) exit 0 ;;
esac

if command -v deb-systemd-helper >/dev/null; then
	# was-enabled holds on a first installation, and stops holding if the administrator disables the unit.
	if deb-systemd-helper --quiet was-enabled tunnelctl.service; then
		deb-systemd-helper enable tunnelctl.service >/dev/null || true
	else
		deb-systemd-helper update-state tunnelctl.service >/dev/null || true
	fi
fi

if [ -z "$DPKG_ROOT" ] && [ -d /run/systemd/system ]; then
	systemctl --system daemon-reload >/dev/null || true
	if [ -n "$2" ]; then
		# An upgrade: what runs changes to the new binary, and a tunnel that was up comes back.
		if tunnelctl status --json | grep -q '"kill_switch": true'; then
			# A clean stop would lift the kill switch. A crash leaves it in force.
			systemctl kill --signal=KILL tunnelctl.service || true
		fi
		deb-systemd-invoke try-restart tunnelctl.service tunnelctl-proxy.service >/dev/null || true
	fi
	deb-systemd-invoke start tunnelctl.service >/dev/null || true
fi
