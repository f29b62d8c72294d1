package wire

import (
	"encoding/json"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"
)

func header(name string, lines ...string) http.Header {
	return http.Header{http.CanonicalHeaderKey(name): lines}
}

func wantField(t *testing.T, h http.Header, name, want string) {
	t.Helper()
	if got := h.Get(name); got != want {
		t.Errorf("%s: %s\nwant %s", name, got, want)
	}
}

// RFC 9297 §3.4; the two DG- flags follow the same rules.
func TestFlag(t *testing.T) {
	h := http.Header{}
	SetFlag(h, HeaderCapsuleProtocol)
	wantField(t, h, HeaderCapsuleProtocol, "?1")
	for lines, want := range map[string]bool{"?1": true, "?1;new=2": true, "?0": false, "1": false, `"?1"`: false, ":AA==:": false, "": false, "?1\n?1": false} {
		if got := Flag(header(HeaderRetrans, strings.Split(lines, "\n")...), HeaderRetrans); got != want {
			t.Errorf("%q read as %v", lines, got)
		}
	}
}

// PING and TIMESTAMP draft §2.1: one integer, which the client allocates (RFC 9484 §5).
func TestPingField(t *testing.T) {
	h := http.Header{}
	SetPing(h, 42)
	wantField(t, h, HeaderPing, "42")
	for field, want := range map[string]uint64{"42": 42, "2;x": 2, "0": 0, "3": 0, "-2": 0, "2.0": 0, "?1": 0, "2, 4": 0, "": 0} {
		if got, ok := Ping(header(HeaderPing, field)); got != want || ok != (want != 0) {
			t.Errorf("%q read as %d, %v", field, got, ok)
		}
	}
}

// RFC 9297 §3.2.
func TestCapsuleHeaders(t *testing.T) {
	for _, name := range []string{"Content-Length", "Content-Type", "Transfer-Encoding"} {
		wantMalformed(t, name, CheckCapsuleHeaders(header(name, "0")), name)
	}
	if err := CheckCapsuleHeaders(header("Date", "x")); err != nil {
		t.Error(err)
	}
}

func TestFeedback(t *testing.T) {
	h, want := http.Header{}, Feedback{4, 6, WantTimestamps | SendTimestamps, 0, 64, 20}
	if _, ok, err := ParseFeedback(h); ok || err != nil {
		t.Errorf("absent field: %v, %v", ok, err)
	}
	SetFeedback(h, want)
	wantField(t, h, HeaderFeedback, "report=4, data=6, enable_timestamp=3, ack_delay_exponent=0, max_receive_timestamps_per_ack=64, receive_timestamps_exponent=20")
	if got, ok, err := ParseFeedback(h); got != want || !ok || err != nil {
		t.Errorf("got %+v, %v, %v", got, ok, err)
	}
	// RFC 9000 §18.2 and receive timestamps draft §4 give the defaults.
	if got, _, err := ParseFeedback(header(HeaderFeedback, "report=4, later=(a b)", "data=6")); got != (Feedback{Report: 4, Data: 6, AckDelayExponent: 3}) {
		t.Errorf("defaults: %+v, %v", got, err)
	}
	for _, c := range []struct{ rule, member, cause string }{
		{"QUIC timestamps draft §2.1", "enable_timestamp=0", "enable_timestamp"},
		{"QUIC timestamps draft §2.1", "enable_timestamp=4", "enable_timestamp"},
		{"receive timestamps draft §4", "receive_timestamps_exponent=21", "receive_timestamps_exponent"},
		{"RFC 9000 §18.2", "ack_delay_exponent=21", "ack_delay_exponent"},
		{"RFC 9484 §5", "data=7", "even"},
		{"RFC 9484 §5", "data=4", "different"},
		{"type", "report=(4)", "integer"},
	} {
		_, _, err := ParseFeedback(header(HeaderFeedback, "report=4, data=6, "+c.member))
		wantMalformed(t, c.rule, err, c.cause)
	}
}

var sampleInfo = TransportInfo{
	ID: "tunnelctl", Time: time.Date(2026, 1, 2, 3, 4, 5, 6e6, time.UTC), ALPN: "h3", CCAlgo: "reno", Cwnd: 24, RcvSpace: 65536,
	MSS: 1452, DstPort: 443, RTT: 10250 * time.Microsecond, RTTVar: time.Millisecond, SendRate: 5100.5,
}

const sampleInfoField = `tunnelctl;ts="2026-01-02T03:04:05.006Z";alpn="h3";cc_algo="reno";cwnd=24;rcv_space=65536;dstport=443;mss=1452;rtt=10.25;rttvar=1.0;send_rate=5100.5`

// Transport-Info draft §2.
func TestTransportInfoRoundTrip(t *testing.T) {
	h := http.Header{}
	SetTransportInfo(h, sampleInfo)
	wantField(t, h, HeaderTransportInfo, sampleInfoField)
	if got := parseTransportInfo(h); !slices.Equal(got, []TransportInfo{sampleInfo}) {
		t.Errorf("parsed as %+v", got)
	}
	SetTransportInfo(h, TransportInfo{}, TransportInfo{ID: "Example CDN"})
	if got := parseTransportInfo(h); len(got) != 2 || got[0].ID != "tunnelctl" || got[1].ID != "Example CDN" || got[0].Time.IsZero() {
		t.Errorf("every entry needs a name and a time: %s", h.Get(HeaderTransportInfo))
	}
}

// Transport-Info draft §2 and §2.1.
func TestTransportInfoRates(t *testing.T) {
	for figures, want := range map[string]float64{
		`send_rate="5100"`:                        5100,
		"cwnd=25;mss=1000;rtt=50":                 4000,
		"cwnd=25;mss=1000;rtt=50;rcv_space=12500": 2000,
		"cwnd=10;rtt=8.0":                         14600,
		"cwnd=10;rtt=8;send_rate=7":               7,
		"cwnd=10":                                 0,
		`cwnd=-1;rtt=5;send_rate="NaN"`:           0,
	} {
		got := LatestTransportInfo(header(HeaderTransportInfo, `e; ts="2019-08-30T14:56:08Z"; `+figures))
		if got == nil || got.SendRate != want {
			t.Errorf("%s: %+v, want %v kbit/s", figures, got, want)
		}
	}
}

// Transport-Info draft §2: a member is a string or token, with a ts.
func TestTransportInfoLists(t *testing.T) {
	h := header(HeaderTransportInfo, `a;ts="2019-08-30T14:56:08Z", b;ts="2019-08-30T14:57:08Z", no-time, (x);ts="2020-01-01T00:00:00Z"`,
		`7;ts="2020-01-01T00:00:00Z", "c";ts="2019-08-30T15:56:08+01:00"`)
	if got := parseTransportInfo(h); len(got) != 3 || LatestTransportInfo(h).ID != "b" {
		t.Errorf("got %+v", got)
	}
	if got := LatestTransportInfo(header(HeaderTransportInfo, "a;;")); got != nil {
		t.Errorf("a bad field gave %+v", got)
	}
}

// RFC 9209 §2.
func TestProxyStatus(t *testing.T) {
	h := http.Header{}
	SetProxyStatus(h, ProxyStatus{Error: "dns_error", Details: "no \"x\"\r\n\x1b"})
	wantField(t, h, HeaderProxyStatus, `tunnelctl;error=dns_error;details="no \"x\"???"`)
	if got, ok := ParseProxyStatus(header(HeaderProxyStatus, "origin, (x)", h.Get(HeaderProxyStatus))); !ok || got.String() != `dns_error: no "x"???` {
		t.Errorf("got %q, %v", got, ok)
	}
}

func TestPrefixes(t *testing.T) {
	for _, want := range [][]netip.Prefix{nil, {prefix("10.0.0.2/32"), prefix("fd00::/64")}} {
		h := http.Header{}
		SetPrefixes(h, HeaderGrants, want)
		if got, present := Prefixes(h, HeaderGrants); !present || !slices.Equal(got, want) {
			t.Errorf("%v came back as %v, %v", want, got, present)
		}
	}
	got, _ := Prefixes(header(HeaderAddresses, `"10.0.0.2", 7, "x", ("10.0.0.3")`), HeaderAddresses)
	if _, present := Prefixes(nil, HeaderGrants); present || !slices.Equal(got, []netip.Prefix{prefix("10.0.0.2/32")}) {
		t.Errorf("got %v; an absent field is present: %v", got, present)
	}
}

func FuzzFields(f *testing.F) {
	for _, seed := range []string{"?1", "42", "report=4, data=6", sampleInfoField, `p;error=dns_error;details="x"`, `"10.0.0.0/8"`, "@", `%"%`, "a;b=@", `a=%"a`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, field string) {
		h := http.Header{}
		for _, name := range []string{HeaderRetrans, HeaderPing, HeaderFeedback, HeaderTransportInfo, HeaderProxyStatus, HeaderGrants} {
			h.Set(name, field)
		}
		if _, isPing := Ping(h); isPing && Flag(h, HeaderRetrans) {
			t.Error("both an integer and a Boolean")
		}
		if first, ok, _ := ParseFeedback(h); ok {
			SetFeedback(h, first)
			if second, _, err := ParseFeedback(h); second != first {
				t.Errorf("%+v came back as %+v, %v", first, second, err)
			}
		}
		for _, info := range parseTransportInfo(h) {
			if _, err := json.Marshal(info.Time); err != nil || info.RTT < 0 || info.SendRate < 0 {
				t.Errorf("%+v: %v", info, err)
			}
		}
		if s, _ := ParseProxyStatus(h); s.Details != printable(s.Details) {
			t.Errorf("details %q", s.Details)
		}
		if prefixes, _ := Prefixes(h, HeaderGrants); slices.Contains(prefixes, netip.Prefix{}) {
			t.Error("an invalid prefix")
		}
	})
}
