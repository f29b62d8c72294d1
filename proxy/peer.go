package proxy

import (
	"net/netip"
	"time"
)

// Peer describes one tunnel as the proxy sees it: "tx" and "down" are towards
// the client. A nil figure has not been measured yet.
type Peer struct {
	Name       string         `json:"name"`
	Addresses  []netip.Prefix `json:"addresses"`
	Advertised []netip.Prefix `json:"advertised"` // the site behind the client, as far as granted
	Remote     netip.AddrPort `json:"remote"`
	Transport  string         `json:"transport"` // "h3", "h2" or "h1"
	Since      time.Time      `json:"since"`
	Extensions []string       `json:"extensions"`

	RTT1      *float64 `json:"rtt1_ms"`
	RTT2      *float64 `json:"rtt2_ms"`
	OWDUp     *float64 `json:"owd_up_ms"`
	OWDDown   *float64 `json:"owd_down_ms"`
	QueueUp   *float64 `json:"queue_up_ms"`
	QueueDown *float64 `json:"queue_down_ms"`
	Loss      *float64 `json:"loss"` // a fraction, on the way down and before repair

	RetxLimit     int    `json:"retx_limit"`
	PeerRetxLimit int    `json:"peer_retx_limit"`
	Retransmitted uint64 `json:"retransmitted"`
	Repaired      uint64 `json:"repaired"`

	MTU        int      `json:"mtu"`
	PMTUState  string   `json:"pmtu_state"`
	Controller string   `json:"controller"`
	PacingMbit *float64 `json:"pacing_mbit"`

	TxBytes  uint64            `json:"tx_bytes"`
	RxBytes  uint64            `json:"rx_bytes"`
	Drops    map[string]uint64 `json:"drops"`
	Warnings []string          `json:"warnings"`
}

// Stats sums up a proxy. Its counters run from the start, over all tunnels.
type Stats struct {
	Tunnels  int // open now
	Draining bool

	Accepted uint64            // tunnels
	Refused  map[string]uint64 // connections and requests, by reason

	TxBytes, RxBytes        uint64
	TxPackets, RxPackets    uint64
	Retransmitted, Repaired uint64
	Drops                   map[string]uint64 // packets, by reason
}
