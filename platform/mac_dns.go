package platform

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
)

const (
	scutil = "/usr/sbin/scutil"
	// domainsPerKey keeps the longest list of names within scutil's line of 2048 bytes.
	domainsPerKey = 7
	// maxMacServers does the same for addresses.
	maxMacServers = 32
)

// macDNS publishes resolvers in the dynamic store. The keys are temporary: they
// belong to an scutil that ends with this process, and go when it does.
type macDNS struct {
	sys     macSystem
	session heldProgram
	dns     DNS
	keys    []string
}

// scutilScript returns the commands that publish d, and the keys that they make.
func scutilScript(slot int, d DNS) (script string, keys []string) {
	var b strings.Builder
	publish := func(domains []string, search bool) {
		for chunk := range slices.Chunk(domains, domainsPerKey) {
			key := fmt.Sprintf("State:/Network/Service/tunnelctl-%d-%d/DNS", slot, len(keys))
			keys = append(keys, key)
			b.WriteString("d.init\nd.add ServerAddresses *")
			for _, server := range d.Servers[:min(len(d.Servers), maxMacServers)] {
				fmt.Fprint(&b, " ", server)
			}
			fmt.Fprintf(&b, "\nd.add SupplementalMatchDomains * %s\n", strings.Join(chunk, " "))
			if !search {
				b.WriteString("d.add SupplementalMatchDomainsNoSearch # 1\n")
			}
			fmt.Fprintf(&b, "add %s temporary\n", key)
		}
	}
	publish(d.Search, true)
	publish(d.Domains, false)
	if d.takesAll() {
		publish([]string{`""`}, false) // the empty domain matches every name
	}
	return b.String(), keys
}

func (d *macDNS) apply(slot int, want DNS, p *pass) error {
	if len(want.Servers) == 0 {
		d.undo()
		return nil
	}
	if d.session != nil && d.dns.equal(want) {
		if !p.distrust || d.published() {
			return nil
		}
		d.undo() // scutil or configd has died
	}
	p.note("DNS")
	var err error
	if d.session == nil {
		if d.session, err = d.sys.hold(scutil); err != nil {
			return fmt.Errorf("set the tunnel's DNS: %w", err)
		}
	}
	var removals strings.Builder
	for _, key := range d.keys {
		removals.WriteString("remove " + key + "\n")
	}
	script, keys := scutilScript(slot, want)
	if err := d.session.send(removals.String() + script); err != nil {
		d.undo()
		return fmt.Errorf("set the tunnel's DNS: %w", err)
	}
	d.dns, d.keys = want, keys
	return nil
}

func (d *macDNS) published() bool {
	out, _ := d.sys.run("show "+d.keys[len(d.keys)-1]+"\n", scutil)
	return strings.Contains(out, "ServerAddresses")
}

func (d *macDNS) undo() {
	if d.session != nil {
		d.session.kill()
	}
	d.session, d.dns, d.keys = nil, DNS{}, nil
}

var macServerPattern = regexp.MustCompile(`nameserver\[\d+\] : (\S+)`)

// outsideServers are the resolvers of the host's interfaces.
func (d *macDNS) outsideServers() []netip.Addr {
	out, _ := d.sys.run("", scutil, "--dns")
	_, scoped, _ := strings.Cut(out, "(for scoped queries)")
	var servers []netip.Addr
	for _, match := range macServerPattern.FindAllStringSubmatch(scoped, -1) {
		if addr, err := netip.ParseAddr(match[1]); err == nil && !slices.Contains(servers, addr) {
			servers = append(servers, addr)
		}
	}
	return servers
}
