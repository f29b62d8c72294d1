package nft

import (
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"strings"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/tunnelctl/tunnelctl/internal/wire"
)

const (
	// socketBuffer must hold a whole transaction, which is one write.
	socketBuffer = 32 << 20
	// elementsPerMessage keeps a list within an attribute's 16-bit length.
	elementsPerMessage = 512
)

// A Name identifies a table.
type Name struct {
	Family nftables.TableFamily
	Name   string
}

// Inet names a table for IPv4 and IPv6.
func Inet(name string) Name { return Name{nftables.TableFamilyINet, name} }

// ARP names a table for ARP.
func ARP(name string) Name { return Name{nftables.TableFamilyARP, name} }

// A Table is the whole content of one. With no chain, it should not exist.
type Table struct {
	Chains []Chain
	// Prefixes are sets for From and To. Each must be disjoint and in order.
	Prefixes map[string][]netip.Prefix
	// Interfaces are sets of indexes for Between.
	Interfaces map[string][]int
}

// A Hook is a point on a packet's way.
type Hook struct {
	name     string
	kind     nftables.ChainType
	number   nftables.ChainHook
	priority nftables.ChainPriority
}

// The hooks in use.
var (
	// Prerouting comes after the mangle chains, where other VPNs overwrite marks.
	Prerouting = Hook{"prerouting", nftables.ChainTypeFilter, unix.NF_INET_PRE_ROUTING, -140}
	Forward    = Hook{"forward", nftables.ChainTypeFilter, unix.NF_INET_FORWARD, 0}
	Output     = Hook{"output", nftables.ChainTypeFilter, unix.NF_INET_LOCAL_OUT, 0}
	SourceNAT  = Hook{"postrouting", nftables.ChainTypeNAT, unix.NF_INET_POST_ROUTING, 100}
	ARPInput   = Hook{"input", nftables.ChainTypeFilter, 0, 0}
)

// A Chain accepts what none of its rules decides.
type Chain struct {
	Hook  Hook
	Rules []Rule
}

// A Firewall is a connection to nftables. The zero value connects on first use.
type Firewall struct {
	conn    *nftables.Conn
	written map[Name]written
}

type written struct {
	table  Table
	census []int
}

func (f *Firewall) connect() (err error) {
	if f.conn != nil {
		return nil
	}
	f.conn, err = nftables.New(nftables.AsLasting(), nftables.WithSockOptions(func(c *netlink.Conn) error {
		return errors.Join(c.SetWriteBuffer(socketBuffer), c.SetReadBuffer(socketBuffer))
	}))
	return err
}

// Close drops the connection, and leaves the tables.
func (f *Firewall) Close() {
	if f.conn != nil {
		_ = f.conn.CloseLasting()
		f.conn = nil
	}
}

// Ensure makes the table equal to want in one transaction, and reports whether
// that took a change. Unless told to distrust, it takes what it wrote to be still there.
func (f *Firewall) Ensure(name Name, want Table, distrust bool) (changed bool, err error) {
	old, known := f.written[name]
	if known && reflect.DeepEqual(old.table, want) && (!distrust || len(want.Chains) == 0) {
		return false, nil
	}
	defer func() {
		if err != nil {
			f.Close() // replies may be left unread
			delete(f.written, name)
			err = fmt.Errorf("nftables table %s: %w", name.Name, err)
		}
	}()
	table := &nftables.Table{Family: name.Family, Name: name.Name}
	exists, err := f.exists(name)
	if err != nil && (len(want.Chains) > 0 || !unsupported(err)) {
		return false, err
	}
	if exists && known && reflect.DeepEqual(old.table, want) && slices.Equal(old.census, f.census(table, want)) {
		return false, nil
	}
	if changed = exists || len(want.Chains) > 0; changed {
		if err := f.replace(table, want, exists); err != nil {
			return false, err
		}
	}
	if f.written == nil {
		f.written = map[Name]written{}
	}
	f.written[name] = written{want, f.census(table, want)}
	return changed, nil
}

// unsupported reports whether the kernel has no nftables, and so none of our tables.
func unsupported(err error) bool {
	return errors.Is(err, unix.EPROTONOSUPPORT) || errors.Is(err, unix.EOPNOTSUPP) ||
		errors.Is(err, unix.EAFNOSUPPORT) || errors.Is(err, unix.EINVAL)
}

func (f *Firewall) exists(name Name) (bool, error) {
	if err := f.connect(); err != nil {
		return false, err
	}
	tables, err := f.conn.ListTablesOfFamily(name.Family)
	return slices.ContainsFunc(tables, func(t *nftables.Table) bool { return t.Name == name.Name }), err
}

func (f *Firewall) replace(table *nftables.Table, want Table, exists bool) error {
	if exists {
		f.conn.DelTable(table)
	}
	if len(want.Chains) > 0 {
		f.conn.AddTable(table)
		for _, s := range want.sets(table) {
			if err := f.conn.AddSet(s.set, nil); err != nil {
				return err
			}
			for chunk := range slices.Chunk(s.elements, elementsPerMessage) {
				if err := f.conn.SetAddElements(s.set, chunk); err != nil {
					return err
				}
			}
		}
	}
	for _, c := range want.Chains {
		chain := f.conn.AddChain(&nftables.Chain{
			Table: table, Name: c.Hook.name, Type: c.Hook.kind, Hooknum: &c.Hook.number, Priority: &c.Hook.priority,
		})
		for _, rule := range c.Rules {
			f.conn.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: rule})
		}
	}
	return f.conn.Flush()
}

// census counts the rules of each chain and the elements of each set. That shows
// a deletion, an insertion or a flush without reading the rules back exactly.
func (f *Firewall) census(table *nftables.Table, want Table) []int {
	var counts []int
	for _, c := range want.Chains {
		rules, _ := f.conn.GetRules(table, &nftables.Chain{Name: c.Hook.name})
		counts = append(counts, len(rules))
	}
	total := 0
	for _, s := range want.sets(table) {
		elements, _ := f.conn.GetSetElements(s.set)
		total += len(elements)
	}
	return append(counts, total)
}

type filledSet struct {
	set      *nftables.Set
	elements []nftables.SetElement
}

func (t Table) sets(table *nftables.Table) []filledSet {
	var sets []filledSet
	for name, list := range t.Prefixes {
		for v, kind := range map[IPVersion]nftables.SetDatatype{IPv4: nftables.TypeIPAddr, IPv6: nftables.TypeIP6Addr} {
			set := &nftables.Set{Table: table, Name: name + v.suffix, KeyType: kind, Interval: true}
			sets = append(sets, filledSet{set, intervals(list, v)})
		}
	}
	for name, indexes := range t.Interfaces {
		s := filledSet{set: &nftables.Set{Table: table, Name: name, KeyType: nftables.TypeIFIndex, KeyByteOrder: binaryutil.NativeEndian}}
		for _, index := range indexes {
			s.elements = append(s.elements, nftables.SetElement{Key: word(uint32(index))})
		}
		sets = append(sets, s)
	}
	slices.SortFunc(sets, func(a, b filledSet) int { return strings.Compare(a.set.Name, b.set.Name) })
	return sets
}

// intervals encodes each run of adjacent prefixes as its first address and the
// one after its last. A run that reaches the last address of all has no end.
func intervals(list []netip.Prefix, v IPVersion) []nftables.SetElement {
	var elements []nftables.SetElement
	var end netip.Addr
	for _, p := range list {
		if versionOf(p.Addr()) != v {
			continue
		}
		if p.Addr() == end {
			elements = elements[:len(elements)-1]
		} else {
			elements = append(elements, nftables.SetElement{Key: p.Addr().AsSlice()})
		}
		if end = wire.LastAddr(p).Next(); end.IsValid() {
			elements = append(elements, nftables.SetElement{Key: end.AsSlice(), IntervalEnd: true})
		}
	}
	return elements
}
