package rig

import (
	"github.com/google/nftables"
	"github.com/google/nftables/expr"
)

// masquerade hides Pool behind the address of the calling thread's host.
func masquerade() error {
	const sourceOffset = 12 // in an IPv4 header
	var c nftables.Conn
	table := c.AddTable(&nftables.Table{Family: nftables.TableFamilyIPv4, Name: "bench"})
	chain := c.AddChain(&nftables.Chain{
		Name: "postrouting", Table: table, Type: nftables.ChainTypeNAT,
		Hooknum: nftables.ChainHookPostrouting, Priority: nftables.ChainPriorityNATSource,
	})
	network := Pool.Addr().AsSlice()[:Pool.Bits()/8]
	c.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: []expr.Any{
		&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: sourceOffset, Len: uint32(len(network))},
		&expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: network},
		&expr.Masq{},
	}})
	return c.Flush()
}
