package proxy

import (
	"crypto/tls"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quic-go/quic-go/http3"

	"github.com/tunnelctl/tunnelctl/internal/carrier"
	"github.com/tunnelctl/tunnelctl/internal/identity"
	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/certs"
	"github.com/tunnelctl/tunnelctl/internal/roster"
	"github.com/tunnelctl/tunnelctl/internal/store"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

// stateWith returns a state directory with these users.
func stateWith(t *testing.T, names ...string) string {
	t.Helper()
	dir := t.TempDir()
	for _, name := range names {
		addUser(t, dir, name)
	}
	return dir
}

func addUser(t *testing.T, dir, name string) {
	t.Helper()
	must(t, roster.Add(dir, roster.User{Name: name, Hash: roster.HashOf(name + "-token")}))
}

func TestAStrangerLearnsNothingAndHoldsNothing(t *testing.T) {
	users := []User{{Name: "one", Token: "one-token"}, {Name: "late", Token: "late-token", Expires: time.Unix(1, 0)}}
	simulate(t, Config{Users: users, Pools: prefixes("10.8.0.0/30")}, func(t *testing.T, r *rig) {
		info := http.Header{}
		wire.SetTransportInfo(info, wire.TransportInfo{})
		for _, a := range []ask{
			{}, {user: "wrong"}, {user: "late"}, {header: info}, {path: "/elsewhere"}, {path: base + "*/999/"}, {path: base + "name.example/*/"},
			{header: http.Header{"Authorization": {"Bearer"}}}, {header: http.Header{"Authorization": {"Basic one-token"}}},
		} {
			h := r.refused(a, 401, "").Header
			h.Del("Date")
			if h.Del("Content-Length"); fmt.Sprint(h) != "map[Www-Authenticate:[Bearer]]" {
				t.Errorf("%+v is answered with %v", a, h)
			}
		}
		if leases := r.pool.Snapshot(time.Now()); len(leases) != 0 || r.Stats().Refused["credentials"] != 9 {
			t.Errorf("leases are %v, and refusals %v", leases, r.Stats().Refused)
		}
		r.join(ask{header: http.Header{"Proxy-Authorization": {"bearer one-token"}}})
		if pass(0); strings.Contains(r.log.String(), "-token") {
			t.Error("a token is in the log")
		}
	})
}

func TestInvitesAndRevocationsTakeEffectAtOnce(t *testing.T) {
	dir := stateWith(t, "stays")
	simulate(t, Config{StateDir: dir}, func(t *testing.T, r *rig) {
		r.refused(ask{user: "new"}, 401, "")
		addUser(t, dir, "new")
		first, second, stays := r.join(ask{user: "new"}), r.join(ask{user: "new"}), r.join(ask{user: "stays"})

		// The same name with another token is another user.
		must(t, roster.Revoke(dir, "new"))
		must(t, roster.Add(dir, roster.User{Name: "new", Hash: roster.HashOf("another")}))
		r.refused(ask{user: "new"}, 401, "")
		if pass(time.Second / 2); first.open() || second.open() {
			t.Error("a revoked user's tunnel is open")
		}

		must(t, os.WriteFile(roster.Path(dir), []byte("{"), 0o600))
		pass(time.Minute)
		r.carries(stays, stays.v4, origin4)
		if n := strings.Count(r.log.String(), "cannot read the users"); n != 1 {
			t.Errorf("a damaged file is logged %d times", n)
		}
	})
}

func TestATunnelEndsWithItsToken(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		end := time.Now().Add(time.Minute)
		r := newRig(t, Config{Users: []User{{Name: "one", Token: "one-token", Expires: end}}}, netlab.NewNetwork())
		g := r.join(ask{user: "one"})
		if pass(time.Until(end) - time.Millisecond); !g.open() {
			t.Error("it ended early")
		}
		if pass(time.Second / 2); g.open() || g.err != io.EOF { //nolint:errorlint // a clean end is exactly this
			t.Errorf("after the expiry, the stream has error %v", g.err)
		}
	})
}

func TestTunnelLimits(t *testing.T) {
	simulate(t, Config{Settings: Settings{MaxTunnels: 3, MaxTunnelsPerUser: 2}}, func(t *testing.T, r *rig) {
		first := r.join(ask{user: "one"})
		r.join(ask{user: "one"})
		r.refused(ask{user: "one"}, 429, "2 tunnels")
		r.join(ask{user: "two"})
		r.refused(ask{user: "two"}, 503, "connection_limit_reached")
		r.join(ask{user: "one"}.again(first, "")) // coming back takes no further place
		if s := r.Stats(); s.Tunnels != 3 || s.Accepted != 4 || s.Refused["user_limit"] != 1 || s.Refused["tunnel_limit"] != 1 {
			t.Errorf("stats are %+v", s)
		}
	})
}

func TestADeadTunnelMakesRoomForItsUser(t *testing.T) {
	simulate(t, Config{Settings: Settings{MaxTunnelsPerUser: 1}}, func(t *testing.T, r *rig) {
		a := ask{user: "one", header: http.Header{}}
		wire.SetPing(a.header, 2)
		dead := r.join(a)
		r.refused(a, 429, "limit")
		r.access.Set(netlab.Shape{Outage: true})
		pass(15 * time.Second)
		r.access = r.network.NewAccess(lastMile)
		if g := r.join(ask{user: "one"}); g.v4 != dead.v4 {
			t.Errorf("got %v, want %v", g.v4, dead.v4)
		}
		if pass(time.Second); len(r.counted) != 1 {
			t.Error("the dead tunnel still runs")
		}
	})
}

func TestFloodsOfCapsulesAndRoutesEndATunnel(t *testing.T) {
	simulate(t, Config{}, func(t *testing.T, r *rig) {
		var many []netip.Prefix
		for i := range maxSites + 1 {
			many = append(many, netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(i >> 8), byte(i), 1}), 32))
		}
		for _, flood := range []string{
			string(wire.AppendCapsule(nil, wire.RouteAdvertisement{Routes: wire.Routes(many, 0)})),
			strings.Repeat("\x03\x00", 5000),
		} {
			g := r.join(ask{user: "one"})
			g.write([]byte(flood))
			if receive(t, "the end", g.ended); !isH3Error(g.err, http3.ErrCodeExcessiveLoad) {
				t.Errorf("the stream ended with %v", g.err)
			}
		}
	})
}

func TestHandshakesPastTheRateProveTheirAddressAndThenAreRefused(t *testing.T) {
	simulate(t, Config{Settings: Settings{HandshakeRate: 1}}, func(t *testing.T, r *rig) {
		var took []time.Duration
		for range burstSeconds {
			start := time.Now()
			_, err := r.dial(carrier.H3)
			must(t, err)
			took = append(took, time.Since(start))
		}
		if roundTrip := 2 * time.Millisecond; took[1] < took[0]+roundTrip {
			t.Errorf("handshakes took %v: there was no Retry", took)
		}
		if _, err := r.dial(carrier.H3); err == nil || r.Stats().Refused["handshake_rate"] == 0 {
			t.Errorf("past the limit: %v, %v", err, r.Stats().Refused)
		}
		pass(time.Second)
		r.join(ask{user: "one"})
	})
}

func TestTheGateCountsByNetworkInBoundedMemory(t *testing.T) {
	var g gate
	g.setRate(1)
	now := time.Now()
	for i := range burstSeconds + 1 {
		if got := g.allows(addr(fmt.Sprint("2001:db8::", i+1)), now); got != (i < burstSeconds) {
			t.Errorf("connection %d from one /64 is allowed: %t", i, got)
		}
	}
	allowed := 0
	for i := range 2 * gateBuckets {
		if g.allows(netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)}), now) {
			allowed++
		}
	}
	if allowed < 2*gateBuckets-100 || len(g.sources) > gateBuckets {
		t.Errorf("%d other sources are allowed, in %d buckets", allowed, len(g.sources))
	}
}

func TestTheLogCannotBeFlooded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out logBuffer
		log := limitLog(slog.New(slog.NewTextHandler(&out, nil)))
		for i := range 1000 {
			log.With("attempt", i).Info("noise")
		}
		log.Info("news")
		time.Sleep(logInterval)
		log.Info("noise")
		if text := out.String(); strings.Count(text, "\n") != logBurst+2 || !strings.Contains(text, "news") || !strings.HasSuffix(text, "suppressed=980\n") {
			t.Errorf("the log is:\n%s", text)
		}
	})
}

func newCert(t *testing.T) *certs.Cert {
	t.Helper()
	cert, err := certs.New("proxy.example")
	must(t, err)
	return cert
}

func TestMutualTLSNeedsACertificateAndAToken(t *testing.T) {
	good, bad, caFile := newCert(t), newCert(t), filepath.Join(t.TempDir(), "ca.pem")
	must(t, store.WriteFile(caFile, good.CertPEM))
	r := newRig(t, Config{ClientCAFile: caFile}, nil)
	for _, via := range transports {
		for _, shown := range [][]tls.Certificate{nil, {bad.TLS}} {
			r.tls.Certificates = shown
			if _, err := r.connect(ask{user: "one", via: via}); err == nil {
				t.Errorf("%v: admitted with %d unknown certificates", via, len(shown))
			}
		}
		r.tls.Certificates = []tls.Certificate{good.TLS}
		r.refused(ask{via: via}, 401, "")
		r.join(ask{user: "one", via: via})
	}
}

func TestCertificatesReloadWithoutARestart(t *testing.T) {
	old, renewed, dir := newCert(t), newCert(t), stateWith(t, "one")
	cfg := Config{StateDir: dir, CertFile: filepath.Join(dir, "cert.pem"), KeyFile: filepath.Join(dir, "cert.key")}
	must(t, store.WriteFile(cfg.CertFile, old.CertPEM))
	must(t, store.WriteFile(cfg.KeyFile, old.KeyPEM))
	simulate(t, cfg, func(t *testing.T, r *rig) {
		g, before := r.join(ask{user: "one"}), r.Pin()
		must(t, store.WriteFile(cfg.CertFile, renewed.CertPEM))
		if pass(time.Second); r.Pin() != before {
			t.Error("a certificate is served before its key is there")
		}
		r.join(ask{user: "one"})

		must(t, store.WriteFile(cfg.KeyFile, renewed.KeyPEM))
		pass(time.Second)
		if pin, err := identity.PinFor(dir, "", []string{"192.0.2.1:443"}); r.Pin() == before || pin.String() != r.Pin() {
			t.Errorf("the pin was %s and is %s; an invite gets %v, %v", before, r.Pin(), pin, err)
		}
		r.join(ask{user: "one"})
		r.carries(g, g.v4, origin4)
	})
}
