package nft

import (
	"bytes"
	"slices"
	"strings"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// An Obstacle is another firewall's chain that drops forwarded packets. No rule
// in a table of ours can overrule it: every table must accept a packet.
type Obstacle struct {
	// Family is as the nft command spells it.
	Family, Table, Chain string
}

var familyNames = map[nftables.TableFamily]string{
	nftables.TableFamilyINet: "inet", nftables.TableFamilyIPv4: "ip", nftables.TableFamilyIPv6: "ip6",
}

// foreignChains lists the IP chains of tables whose names do not start with own.
// A firewall that cannot be read counts as empty.
func (f *Firewall) foreignChains(own string) []*nftables.Chain {
	if f.connect() != nil {
		return nil
	}
	chains, err := f.conn.ListChains()
	if err != nil {
		f.Close()
	}
	return slices.DeleteFunc(chains, func(c *nftables.Chain) bool {
		return familyNames[c.Table.Family] == "" || strings.HasPrefix(c.Table.Name, own)
	})
}

func hooks(c *nftables.Chain, hook nftables.ChainHook) bool {
	return c.Hooknum != nil && *c.Hooknum == hook && c.Type == nftables.ChainTypeFilter
}

// FiltersEarly reports whether another firewall sees packets before they are
// routed, which is where it would check their reverse path.
func (f *Firewall) FiltersEarly(own string) bool {
	return slices.ContainsFunc(f.foreignChains(own), func(c *nftables.Chain) bool { return hooks(c, unix.NF_INET_PRE_ROUTING) })
}

// Obstacles lists the chains that drop forwarded packets by default, and have no
// rule about the interface.
func (f *Firewall) Obstacles(own, iface string) []Obstacle {
	var found []Obstacle
	for _, c := range f.foreignChains(own) {
		if !hooks(c, unix.NF_INET_FORWARD) {
			continue
		}
		rules := f.rules(c.Table, c.Name)
		drops := c.Policy != nil && *c.Policy == nftables.ChainPolicyDrop || len(rules) > 0 && refusesAll(rules[len(rules)-1])
		if drops && !f.mentions(c.Table, rules, iface, map[string]bool{}) {
			found = append(found, Obstacle{familyNames[c.Table.Family], c.Table.Name, c.Name})
		}
	}
	return found
}

func (f *Firewall) rules(table *nftables.Table, chain string) []*nftables.Rule {
	rules, _ := f.conn.GetRules(table, &nftables.Chain{Name: chain})
	return rules
}

// maxChains bounds the search through a firewall such as a Kubernetes node's.
const maxChains = 64

// mentions reports whether the rules, or those that they jump to, name the interface.
func (f *Firewall) mentions(table *nftables.Table, rules []*nftables.Rule, iface string, seen map[string]bool) bool {
	var targets []string
	for _, rule := range rules {
		for _, e := range rule.Exprs {
			switch e := e.(type) {
			case *expr.Cmp:
				// With no final zero byte, the name is a wildcard.
				if len(e.Data) > 2 && bytes.HasPrefix(interfaceName(iface), e.Data) {
					return true
				}
			case *expr.Verdict:
				if e.Chain != "" && !seen[e.Chain] && len(seen) < maxChains {
					seen[e.Chain] = true
					targets = append(targets, e.Chain)
				}
			}
		}
	}
	return slices.ContainsFunc(targets, func(chain string) bool { return f.mentions(table, f.rules(table, chain), iface, seen) })
}

func refusesAll(rule *nftables.Rule) bool {
	for _, e := range rule.Exprs {
		switch e := e.(type) {
		case *expr.Counter, *expr.Log:
		case *expr.Reject:
			return true
		case *expr.Target:
			return e.Name == "REJECT"
		case *expr.Verdict:
			return e.Kind == expr.VerdictDrop
		default:
			return false
		}
	}
	return false
}
