package wire

import (
	"cmp"
	"math"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/dunglas/httpsfv"
)

const (
	maxTransportInfos = 16
	assumedMSS        = 1460            // the draft's suggestion, for an entry without one
	maxDecimal        = 999_999_999_999 // RFC 8941 §3.3.2
	timeLayout        = "2006-01-02T15:04:05.000Z07:00"
)

// TransportInfo is one entry of Transport-Info (draft-ohanlon-transport-info-header).
// A zero figure is an absent one.
type TransportInfo struct {
	ID       string
	Time     time.Time
	ALPN     string
	CCAlgo   string
	Cwnd     int64 // packets
	RcvSpace int64 // bytes
	MSS      int64 // bytes
	DstPort  uint16
	RTT      time.Duration
	RTTVar   time.Duration
	SendRate float64
}

// BitsPerSecond returns the stated rate, or else the one that the window and
// round trip imply (draft §2.1), or else 0.
func (t TransportInfo) BitsPerSecond() float64 {
	if t.SendRate > 0 || t.RTT <= 0 {
		return t.SendRate * 1000
	}
	window := float64(t.Cwnd) * float64(cmp.Or(t.MSS, assumedMSS))
	if t.RcvSpace > 0 {
		window = min(window, float64(t.RcvSpace))
	}
	return 8 * window / t.RTT.Seconds()
}

// SetTransportInfo sets Transport-Info. An entry with no ID or Time gets our name and the present.
func SetTransportInfo(h http.Header, infos ...TransportInfo) {
	var list httpsfv.List
	for _, t := range infos {
		item := httpsfv.NewItem(tokenOrString(cmp.Or(t.ID, productName)))
		item.Params.Add("ts", cmp.Or(t.Time, time.Now()).UTC().Format(timeLayout))
		addParam(item, "alpn", printable(t.ALPN))
		addParam(item, "cc_algo", printable(t.CCAlgo))
		addParam(item, "cwnd", min(t.Cwnd, maxInteger))
		addParam(item, "rcv_space", min(t.RcvSpace, maxInteger))
		addParam(item, "dstport", int64(t.DstPort))
		addParam(item, "mss", min(t.MSS, maxInteger))
		addParam(item, "rtt", min(milliseconds(t.RTT), maxDecimal))
		addParam(item, "rttvar", min(milliseconds(t.RTTVar), maxDecimal))
		addParam(item, "send_rate", min(t.SendRate, maxDecimal))
		list = append(list, item)
	}
	setField(h, HeaderTransportInfo, list)
}

// addParam leaves out what is empty, negative or not a number.
func addParam[T string | int64 | float64](item httpsfv.Item, name string, value T) {
	var zero T
	if value > zero {
		item.Params.Add(name, value)
	}
}

// parseTransportInfo returns the last 16 entries that have a name and a time.
// Unusable figures are left zero, and SendRate is derived where it is absent.
func parseTransportInfo(h http.Header) (infos []TransportInfo) {
	list, _ := parseField(h, HeaderTransportInfo, httpsfv.UnmarshalList)
	for _, member := range list {
		item, _ := member.(httpsfv.Item)
		id, ok := text(item.Value)
		if !ok {
			continue
		}
		at, err := time.Parse(time.RFC3339, param[string](item.Params, "ts"))
		if at = at.UTC(); err != nil || at.Year() < 1 || at.Year() > 9999 { // which JSON cannot hold
			continue
		}
		t := TransportInfo{
			ID:       id,
			Time:     at,
			ALPN:     printable(param[string](item.Params, "alpn")),
			CCAlgo:   printable(param[string](item.Params, "cc_algo")),
			Cwnd:     int64(figure(item, "cwnd", maxInteger)),
			RcvSpace: int64(figure(item, "rcv_space", maxInteger)),
			MSS:      int64(figure(item, "mss", maxInteger)),
			DstPort:  uint16(figure(item, "dstport", math.MaxUint16)),
			RTT:      duration(figure(item, "rtt", maxDecimal)),
			RTTVar:   duration(figure(item, "rttvar", maxDecimal)),
			SendRate: figure(item, "send_rate", maxDecimal),
		}
		if t.SendRate == 0 {
			t.SendRate = t.BitsPerSecond() / 1000
		}
		infos = append(infos, t)
	}
	return infos[max(0, len(infos)-maxTransportInfos):]
}

// LatestTransportInfo returns the entry that was measured last, or nil.
func LatestTransportInfo(h http.Header) *TransportInfo {
	infos := parseTransportInfo(h)
	if len(infos) == 0 {
		return nil
	}
	return new(slices.MaxFunc(infos, func(a, b TransportInfo) int { return a.Time.Compare(b.Time) }))
}

// figure reads a number from 0 to limit. The draft's own examples write its
// decimals as integers and as strings, so all three forms are taken.
func figure(item httpsfv.Item, name string, limit float64) (f float64) {
	switch value, _ := item.Params.Get(name); v := value.(type) {
	case int64:
		f = float64(v)
	case float64:
		f = v
	case string:
		f, _ = strconv.ParseFloat(v, 64)
	}
	if f > 0 && f <= limit {
		return f
	}
	return 0
}

func milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

func duration(ms float64) time.Duration {
	return time.Duration(math.Round(ms * float64(time.Millisecond)))
}
