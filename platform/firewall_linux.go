package platform

import (
	"errors"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/tunnelctl/tunnelctl/platform/internal/nft"
)

// Each job has its own table, so that a kernel which lacks what one needs still does the others.
func (h *linuxClient) fenceTable() nft.Name { return nft.Inet(h.journal.Firewall) }
func (h *linuxClient) replyTable() nft.Name { return nft.Inet(h.journal.Firewall + "-replies") }
func (h *linuxClient) arpTable() nft.Name   { return nft.ARP(h.journal.Firewall + "-replies") }

// exempt passes what is not going round the tunnel, and the tunnel's own packets.
func exempt(device string) []nft.Rule {
	rules := []nft.Rule{nft.Join(nft.Marked(socketMark), nft.Accept), nft.Join(nft.Out("lo"), nft.Accept)}
	if device != "" {
		rules = append(rules, nft.Join(nft.Out(device), nft.Accept))
	}
	return rules
}

// killSwitch refuses what the plan claims on every interface but the device.
func killSwitch(device string, addrs []netip.Addr, want plan) nft.Table {
	udp := nft.Protocol(unix.IPPROTO_UDP)
	output := append(exempt(device),
		nft.Join(nft.IPv4.Only(), udp, nft.SourcePort(68), nft.Port(67), nft.Accept),
		nft.Join(nft.IPv6.Only(), udp, nft.SourcePort(546), nft.Port(547), nft.Accept))
	for _, kind := range neighbourTypes {
		output = append(output, nft.Join(nft.ICMPv6(kind), nft.Accept))
	}
	arriving := []nft.Rule{nft.Join(nft.In("lo"), nft.Accept)}
	var forward []nft.Rule
	if device != "" {
		arriving = append(arriving, nft.Join(nft.In(device), nft.Accept))
		forward = append(forward, nft.Join(nft.Out(device), nft.Accept), nft.Join(nft.In(device), nft.Accept))
	}
	for _, v := range nft.Versions {
		// A new connection fails at once. An open one takes the ICMP error as
		// passing, and so lives on if the tunnel comes back.
		refuse := []nft.Rule{nft.Join(v.To("fenced"), nft.ResetSYN), nft.Join(v.To("fenced"), nft.Prohibit)}
		output, forward = append(output, refuse...), append(forward, refuse...)
		// A neighbour could otherwise probe for the connections in the tunnel (CVE-2019-14899).
		arriving = append(arriving, nft.Join(v.To("own"), nft.Drop))
	}
	return nft.Table{
		Chains:   []nft.Chain{{Hook: nft.Output, Rules: output}, {Hook: nft.Forward, Rules: forward}, {Hook: nft.Prerouting, Rules: arriving}},
		Prefixes: map[string][]netip.Prefix{"fenced": want.fenced(), "own": union(hostPrefixes(addrs))},
	}
}

// dnsFence is the kill switch for DNS alone. systemd-resolved binds its queries
// to an interface, which takes them past our routes.
func dnsFence(device string, want plan) nft.Table {
	output := exempt(device)
	for _, v := range nft.Versions {
		for _, port := range []uint16{53, 853} {
			output = append(output,
				nft.Join(v.To("fenced"), nft.Protocol(unix.IPPROTO_UDP), nft.Port(port), nft.Prohibit),
				nft.Join(v.To("fenced"), nft.Protocol(unix.IPPROTO_TCP), nft.Port(port), nft.Prohibit))
		}
	}
	return nft.Table{
		Chains:   []nft.Chain{{Hook: nft.Output, Rules: output}},
		Prefixes: map[string][]netip.Prefix{"fenced": want.fenced()},
	}
}

// passReversePathFilters keeps the proxy's packets and the gateway's ARP requests
// from being dropped because the way back to their senders now seems to be the
// tunnel. They get our mark, so the check sees the routes as they were.
func (h *linuxClient) passReversePathFilters(host survey, device string, p *pass) {
	filters := func(iface string) bool { return h.sysctl(conf4(iface, "rp_filter")) != "0" }
	kernelFilters := filters("all")
	for _, l := range host.outside(device) {
		kernelFilters = kernelFilters || len(host.addresses(l)) > 0 && filters(l.Attrs().Name)
	}
	h.markReplies = h.markReplies || kernelFilters || h.firewall.FiltersEarly(tablePrefix)
	if !h.markReplies {
		return
	}
	rules := []nft.Rule{nft.Join(nft.ForSocket(socketMark), nft.SetMark(socketMark))}
	if device != "" { // spares the tunnel's packets a socket look-up
		rules = slices.Insert(rules, 0, nft.Join(nft.In(device), nft.Accept))
	}
	err := h.ensureTable(h.replyTable(), nft.Table{Chains: []nft.Chain{{Hook: nft.Prerouting, Rules: rules}}}, p)
	if !kernelFilters {
		return // the firewall may well have no such check
	}
	arp := nft.Table{Chains: []nft.Chain{{Hook: nft.ARPInput, Rules: []nft.Rule{nft.SetMark(socketMark)}}}}
	err = errors.Join(err, h.ensureTable(h.arpTable(), arp, p))
	if key := conf4("all", "src_valid_mark"); h.sysctl(key) == "0" {
		err = errors.Join(err, changeSysctls(h, h.journal, sysctlChange{key, "0", "1"}))
	}
	if err != nil {
		p.warnf("a strict rp_filter would drop the proxy's packets (%v): if nothing arrives, run: sysctl -w net.ipv4.conf.all.rp_filter=2", err)
	}
	// ICMP errors come out of the tunnel from routers that it has no route to.
	// The larger of this and "all" counts, and 2 is the loose check.
	if key := conf4(device, "rp_filter"); device != "" && h.sysctl(key) != "2" {
		_ = h.setSysctl(key, "2")
	}
}
