package platform

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"github.com/tunnelctl/tunnelctl/platform/internal/nft"
)

const forward4, forward6 = "net/ipv4/ip_forward", "net/ipv6/conf/all/forwarding"

// enableForwarding makes the host a router for the families of networks.
func (k *kernel) enableForwarding(networks []netip.Prefix, device string, links []netlink.Link, p *pass) error {
	ifaces := []string{"default"}
	for _, l := range links {
		if name := l.Attrs().Name; name != device {
			ifaces = append(ifaces, name)
		}
	}
	// keep records a setting that the master switch overwrites on its way back.
	var changes []sysctlChange
	keep := func(key, value string) {
		if k.sysctl(key) == value {
			changes = append(changes, sysctlChange{Key: key, Old: value})
		}
	}
	has4, has6 := slices.ContainsFunc(networks, is4), slices.ContainsFunc(networks, is6)
	if has4 && k.sysctl(forward4) == "0" {
		keep(conf4("all", "accept_redirects"), "0")
		for _, iface := range ifaces {
			keep(conf4(iface, "forwarding"), "1")
		}
		p.note("forwarding")
		if err := changeSysctls(k, k.journal, append(changes, sysctlChange{forward4, "0", "1"})...); err != nil {
			return fmt.Errorf("turn on forwarding (in a container, start it with --sysctl net.ipv4.ip_forward=1): %w", err)
		}
	}
	if changes = nil; has6 && k.sysctl(forward6) == "0" {
		for _, iface := range ifaces {
			keep(conf6(iface, "forwarding"), "1")
			keep(conf6(iface, "force_forwarding"), "1")
			// A router ignores advertisements, and drops the default route that it
			// learnt from them, unless accept_ra is 2.
			if key := conf6(iface, "accept_ra"); iface != "default" && k.sysctl(key) == "1" && k.sysctl(conf6(iface, "forwarding")) == "0" {
				changes = append(changes, sysctlChange{key, "1", "2"})
			}
		}
		if err := changeSysctls(k, k.journal, append(changes, sysctlChange{forward6, "0", "1"})...); err != nil {
			p.warnf("IPv6 is not forwarded (in a container, start it with --sysctl net.ipv6.conf.all.forwarding=1): %v", err)
		} else {
			p.note("forwarding")
		}
	}
	if p.distrust || k.surveyed != device {
		k.surveyed, k.obstacles = device, k.findObstacles(device, has4, has6)
	}
	p.warnings = append(p.warnings, k.obstacles...)
	return nil
}

func (k *kernel) forwardTable() nft.Name { return nft.Inet(k.journal.Firewall + "-forward") }

// guardForwarding keeps a host that we made a router from joining its own networks
// to each other. Bridges and tunnels are left to the programs that made them.
func (k *kernel) guardForwarding(device string, links []netlink.Link, p *pass) {
	if err := k.ensureTable(k.forwardTable(), k.forwardGuard(device, links), p); err != nil {
		p.warnf("this host now also forwards between its other interfaces: %v", err)
	}
}

func (k *kernel) forwardGuard(device string, links []netlink.Link) nft.Table {
	changed := func(key string) bool {
		return slices.ContainsFunc(k.journal.Sysctls, func(c sysctlChange) bool { return c.Key == key })
	}
	if k.guarded == nil {
		for _, l := range links {
			a := l.Attrs()
			forwarded := changed(conf4(a.Name, "forwarding")) || changed(conf6(a.Name, "forwarding")) || changed(conf6(a.Name, "force_forwarding"))
			if a.Name != device && a.Flags&net.FlagLoopback == 0 && l.Type() != "bridge" && l.Type() != "tuntap" && !forwarded {
				k.guarded = append(k.guarded, a.Index)
			}
		}
	}
	var rules []nft.Rule
	if changed(forward4) && k.sysctl(forward4) == "1" {
		rules = append(rules, nft.Join(nft.IPv4.Only(), nft.Between("apart"), nft.Drop))
	}
	if changed(forward6) && k.sysctl(forward6) == "1" {
		rules = append(rules, nft.Join(nft.IPv6.Only(), nft.Between("apart"), nft.Drop))
	}
	if len(rules) == 0 || len(k.guarded) < 2 {
		return nft.Table{}
	}
	return nft.Table{Chains: []nft.Chain{{Hook: nft.Forward, Rules: rules}}, Interfaces: map[string][]int{"apart": k.guarded}}
}

// findObstacles names each firewall that would drop the tunnel's packets, with the
// commands that let them through. Its rules are the operator's, so we leave them alone.
func (k *kernel) findObstacles(device string, has4, has6 bool) []string {
	var warnings []string
	add := func(firewall, commands string) {
		warnings = append(warnings, fmt.Sprintf("%s drops forwarded packets; to let the tunnel's through, run: %s", firewall, commands))
	}
	for _, o := range k.firewall.Obstacles(tablePrefix, device) {
		if o.Family == "ip" && !has4 || o.Family == "ip6" && !has6 {
			continue
		}
		chain := fmt.Sprintf("%s %s %s", o.Family, shellWord(o.Table), shellWord(o.Chain))
		tool := map[string]string{"ip": "iptables", "ip6": "ip6tables"}[o.Family] + "-nft"
		switch {
		case o.Table == "firewalld":
			add("firewalld", "firewall-cmd --zone=trusted --add-interface="+device)
		case o.Table == "filter" && o.Chain == "FORWARD" && installed(tool):
			add("the firewall chain "+chain, iptablesCommands(tool, device))
		default:
			add("the firewall chain "+chain, fmt.Sprintf("nft insert rule %s iifname %s accept; nft insert rule %[1]s oifname %[2]s accept", chain, device))
		}
	}
	for _, legacy := range []struct {
		wanted       bool
		tables, tool string
	}{{has4, "ip_tables_names", "iptables-legacy"}, {has6, "ip6_tables_names", "ip6tables-legacy"}} {
		// Listing a table that is not loaded would load it.
		if tables, _ := os.ReadFile("/proc/net/" + legacy.tables); !legacy.wanted || !strings.Contains(string(tables), "filter") {
			continue
		}
		rules, _ := runCommand("", legacy.tool, "-S")
		if strings.Contains(rules, "-P FORWARD DROP") && !strings.Contains(rules, "-i "+device+" ") {
			add(legacy.tool, iptablesCommands(legacy.tool, device))
		}
	}
	return warnings
}

func iptablesCommands(tool, device string) string {
	return fmt.Sprintf("%s -I FORWARD -i %s -j ACCEPT; %[1]s -I FORWARD -o %[2]s -j ACCEPT", tool, device)
}

func installed(program string) bool {
	_, err := exec.LookPath(program)
	return err == nil
}

var oddCharacter = regexp.MustCompile(`[^A-Za-z0-9_./-]`)

// shellWord keeps a name from the kernel from changing the meaning of a command.
func shellWord(name string) string { return oddCharacter.ReplaceAllString(name, "_") }
