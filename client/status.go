package client

import (
	"net/netip"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/tunnel"
)

// State is where a tunnel is in its life.
type State string

// The states.
const (
	Down         State = "down"         // closed, or stopped by Status.Error
	Connecting   State = "connecting"   // has not been up yet
	Up           State = "up"           // carries traffic
	Reconnecting State = "reconnecting" // has been up; the device and routes stay
)

// Status is a snapshot of a tunnel. It holds no secret. A figure that has not
// been measured is nil.
type Status struct {
	State State `json:"state"`
	// Error is why the last attempt failed, unless the tunnel is up.
	Error string `json:"error,omitempty"`
	// Since is when State last changed.
	Since time.Time `json:"since,omitzero"`
	// Endpoint is the proxy in use as HOST:PORT, and Remote the address dialled.
	Endpoint  string         `json:"endpoint"`
	Remote    netip.AddrPort `json:"remote"`
	Transport Transport      `json:"transport"`
	// Reconnects counts the tunnels after the first, and Migrations the moves of
	// one to a new socket.
	Reconnects int `json:"reconnects"`
	Migrations int `json:"migrations"`

	Interface  string         `json:"interface"`
	Addresses  []netip.Prefix `json:"addresses"`
	Routes     []netip.Prefix `json:"routes"`
	Exclude    []netip.Prefix `json:"exclude"`    // stays outside the tunnel, whatever Routes says
	AllowLAN   bool           `json:"allow_lan"`  // so do the host's own private networks
	Advertised []netip.Prefix `json:"advertised"` // those of Config.Advertise that the proxy takes
	DNS        []netip.Addr   `json:"dns"`
	DNSDomains []string       `json:"dns_domains"` // what DNS is asked about; empty means everything
	DNSSearch  []string       `json:"dns_search"`
	PREF64     []netip.Prefix `json:"pref64"`
	KillSwitch bool           `json:"kill_switch"`
	// SOCKS5, HTTPProxy and Forwards are the addresses listened on in userspace mode.
	SOCKS5    string   `json:"socks5,omitempty"`
	HTTPProxy string   `json:"http_proxy,omitempty"`
	Forwards  []string `json:"forwards,omitempty"`

	Extensions []string `json:"extensions"`
	// The round trips to the proxy and beyond it, the one-way delays, and the
	// parts of those spent in queues, all in milliseconds.
	RTT1      *float64 `json:"rtt1_ms"`
	RTT2      *float64 `json:"rtt2_ms"`
	OWDUp     *float64 `json:"owd_up_ms"`
	OWDDown   *float64 `json:"owd_down_ms"`
	QueueUp   *float64 `json:"queue_up_ms"`
	QueueDown *float64 `json:"queue_down_ms"`
	// Loss is the fraction of datagrams lost on the way to the proxy, before repair.
	Loss *float64 `json:"loss"`

	RetxLimit     int    `json:"retx_limit"`
	PeerRetxLimit int    `json:"peer_retx_limit"`
	Retransmitted uint64 `json:"retransmitted"` // datagrams resent
	Repaired      uint64 `json:"repaired"`      // packets received only thanks to a resend

	MTU        int      `json:"mtu"`
	PMTUState  string   `json:"pmtu_state"`
	Controller string   `json:"controller"` // delay, reno or tcp
	PacingMbit *float64 `json:"pacing_mbit"`

	// The counters run from Start, across reconnections.
	TxBytes   uint64            `json:"tx_bytes"`
	RxBytes   uint64            `json:"rx_bytes"`
	TxPackets uint64            `json:"tx_packets"`
	RxPackets uint64            `json:"rx_packets"`
	Drops     map[string]uint64 `json:"drops"`

	Proxy    *TransportInfo `json:"proxy"`
	Warnings []string       `json:"warnings"`
}

// TransportInfo is the proxy's own view of the connection, from its latest
// Transport-Info field. A zero figure is one that it did not give.
type TransportInfo struct {
	ID       string    `json:"id"`
	Time     time.Time `json:"ts,omitzero"`
	ALPN     string    `json:"alpn,omitempty"`
	CCAlgo   string    `json:"cc_algo,omitempty"`
	Cwnd     int64     `json:"cwnd,omitempty"`      // packets
	RcvSpace int64     `json:"rcv_space,omitempty"` // bytes
	MSS      int64     `json:"mss,omitempty"`       // bytes
	DstPort  uint16    `json:"dstport,omitempty"`
	RTT      float64   `json:"rtt_ms,omitempty"`
	RTTVar   float64   `json:"rttvar_ms,omitempty"`
	SendRate float64   `json:"send_rate_kbps,omitempty"`
}

// setLayout leaves no list nil, so that none is null in JSON.
func (s *Status) setLayout(l layout) {
	s.Interface, s.MTU, s.AllowLAN, s.KillSwitch = l.Interface, l.MTU, l.AllowLAN, l.KillSwitch
	s.Addresses, s.Routes, s.Exclude = listOf(l.assigned), listOf(l.Routes), listOf(l.Exclude)
	s.Advertised, s.PREF64 = listOf(l.Forward), listOf(l.pref64)
	s.DNS, s.DNSDomains, s.DNSSearch = listOf(l.DNS.Servers), listOf(l.DNS.Domains), listOf(l.DNS.Search)
}

// listOf returns a copy that is never nil.
func listOf[T any](items []T) []T { return append([]T{}, items...) }

func (s *Status) setSession(session *session, t tunnel.Stats) {
	s.Endpoint, s.Remote, s.Transport = session.endpoint.String(), session.RemoteAddr(), Transport(session.Transport().String())
	s.Extensions = t.Extensions.Names()
	s.RTT1, s.RTT2 = t.RTT1.Milliseconds(), t.RTT2.Milliseconds()
	s.OWDUp, s.OWDDown = t.DelayOut.Milliseconds(), t.DelayIn.Milliseconds()
	s.QueueUp, s.QueueDown = t.QueueOut.Milliseconds(), t.QueueIn.Milliseconds()
	s.Loss = t.LossFraction()
	s.RetxLimit, s.PeerRetxLimit = t.RetxLimit, t.PeerRetxLimit
	s.PMTUState, s.Controller, s.PacingMbit = t.PMTUState, t.Controller, t.PaceMbit()
	if p := session.proxyInfo.Load(); p != nil {
		s.Proxy = &TransportInfo{
			ID: oneLine(p.ID), Time: p.Time, ALPN: oneLine(p.ALPN), CCAlgo: oneLine(p.CCAlgo),
			Cwnd: p.Cwnd, RcvSpace: p.RcvSpace, MSS: p.MSS, DstPort: p.DstPort,
			RTT: tunnel.Milliseconds(p.RTT), RTTVar: tunnel.Milliseconds(p.RTTVar), SendRate: p.SendRate,
		}
	}
	s.Warnings = append(s.Warnings, t.Warnings...)
}
