package doctor

// Cause names what is wrong. Scripts may rely on these names; docs/troubleshooting.md lists them.
type Cause string

const (
	crashed  Cause = "crashed"
	stalled  Cause = "stalled"
	degraded Cause = "degraded"
	inTheWay Cause = "tunnel-in-the-way"

	notRoot      Cause = "not-root"
	noCapability Cause = "no-capability"
	noTUN        Cause = "no-tun"

	noTarget       Cause = "no-target"
	unknownName    Cause = "unknown-name"
	noResolver     Cause = "no-resolver"
	noNetwork      Cause = "no-network"
	notListening   Cause = "not-listening"
	unreachable    Cause = "unreachable"
	udpBlocked     Cause = "udp-blocked"
	tcpBlocked     Cause = "tcp-blocked"
	notTLS         Cause = "not-tls"
	webProxyFailed Cause = "web-proxy"
	endpointDown   Cause = "endpoint-down"

	wrongClock Cause = "wrong-clock"
	wrongPin   Cause = "wrong-pin"
	untrusted  Cause = "untrusted-certificate"
	wrongName  Cause = "wrong-certificate-name"
	expired    Cause = "expired-certificate"

	badCredentials Cause = "credentials-refused"
	refused        Cause = "tunnel-refused"

	noExtensions Cause = "missing-extensions"
	smallMTU     Cause = "small-mtu"
	noRoutes     Cause = "no-routes"
	addressClash Cause = "address-clash"
	bypassed     Cause = "route-bypassed"
	noDNS        Cause = "no-dns"
	dnsSilent    Cause = "dns-silent"
	dnsFailing   Cause = "dns-failing"
)

var remedies = map[Cause]string{
	crashed:  "Run `sudo tunnelctl up` to reconnect, or `sudo tunnelctl down` to restore the host.",
	stalled:  "To test each step, or to log in to a captive portal, run `sudo tunnelctl down` and then `sudo tunnelctl doctor`. Traffic is unprotected meanwhile.",
	degraded: "The tunnel comes up. The warning says what it lacks, and `tunnelctl status` shows it for as long as that is so.",
	inTheWay: "For a true picture, run `sudo tunnelctl down` first. Traffic is unprotected meanwhile.",

	notRoot:      "Run the command with sudo, or add --userspace to do without a device.",
	noCapability: "Give this container or service CAP_NET_ADMIN and /dev/net/tun, or add --userspace.",
	noTUN:        "Run `modprobe tun`, pass /dev/net/tun into the container, or add --userspace.",

	noTarget:       "Name one, as in `sudo tunnelctl doctor laptop.invite`.",
	unknownName:    "Check the name's spelling and its DNS record, or make an invite with the proxy's address as --endpoint.",
	noResolver:     "Check that this host is online and that its resolver works. On public Wi-Fi, log in first.",
	noNetwork:      "Connect to a network. If there is one, it lacks the address family of the proxy: add an --endpoint of the other.",
	notListening:   "Start `tunnelctl serve` on the server, and check that its --listen port is the endpoint's.",
	unreachable:    "Check the endpoint's address, and open its port for UDP and TCP in the server's firewall and its provider's. On public Wi-Fi, log in first.",
	udpBlocked:     "Open the port for UDP in the server's firewall and its provider's. If this network blocks UDP, --transport auto uses TCP, without loss repair.",
	tcpBlocked:     "Open the port for TCP too, or the tunnel cannot work from networks that block UDP. Here, use --transport auto.",
	notTLS:         "Another program has that port, or this network intercepts it. Check the port; on public Wi-Fi, log in first.",
	webProxyFailed: "Correct --https-proxy or $HTTPS_PROXY, or name the endpoint in $NO_PROXY.",
	endpointDown:   "The other endpoints are used. Repair this one, or take it out of the profile.",

	wrongClock: "Set the clock that is wrong, here or on the server; on Linux, `timedatectl set-ntp true`.",
	wrongPin:   "If the proxy has a new key, ask for a new invite. If not, another host is answering in its place: do not change the pin.",
	untrusted:  "Connect with an invite, or give the issuer's certificate with --ca or the proxy's key with --pin.",
	wrongName:  "Use a name of the certificate as the endpoint, or give it with --sni.",
	expired:    "Renew the certificate on the server. The proxy picks it up without a restart.",

	badCredentials: "Ask for a new invite. On the server, `tunnelctl invite list` shows whether this one has expired or is gone.",
	refused:        "Check that the URL's path is that of a CONNECT-IP proxy, and read the proxy's log.",

	noExtensions: "The tunnel works without them. For loss repair and pacing, use a tunnelctl proxy with its default --extensions.",
	smallMTU:     "IPv4 works. For IPv6, remove --mtu at both ends, or use --transport h2.",
	noRoutes:     "Compare --include and --exclude here with --route on the server.",
	addressClash: "Give the proxy a --pool that this host's networks do not use.",
	bypassed:     "Unless --exclude or --allow-lan is meant to do this, another VPN or routing rule comes first: stop it.",
	noDNS:        "Give --dns to `serve` or to `up`. Or add --allow-lan, if the LAN's resolver may see your queries.",
	dnsSilent:    "Check the --dns address, and that the server forwards packets: its log names a firewall rule that is missing.",
	dnsFailing:   "Let the resolver answer queries from the proxy, or choose another with --dns.",
}
