package serve

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tunnelctl/tunnelctl/internal/config"
	"github.com/tunnelctl/tunnelctl/proxy"
)

func loadText(t *testing.T, text string, flags config.Values) (*options, error) {
	t.Helper()
	file := filepath.Join(t.TempDir(), "proxy.toml")
	if err := os.WriteFile(file, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return load(file, flags)
}

func TestFlagsGoOnTopOfTheFile(t *testing.T) {
	o, err := loadText(t, "route = ['10.0.0.0/8']\nDNS = none\nnat = off\nretx_max = 0\nlisten = 8443", config.Values{"route": {"192.0.2.7"}})
	if err != nil {
		t.Fatal(err)
	}
	if len(o.Routes) != 1 || o.Routes[0].String() != "192.0.2.7/32" || !o.NoDNS || o.DNS != nil || !o.NoNAT || o.RetxMax >= 0 || o.Listen != ":8443" {
		t.Errorf("got %+v", o.Config)
	}
	defaults, err := loadText(t, "# nothing\n", nil)
	if err != nil || defaults.NoNAT || defaults.NoPacing || defaults.Extensions != nil {
		t.Fatalf("got %+v, %v", defaults, err)
	}
	if keys := defaults.needRestart(o); !slices.Equal(keys, []string{"listen", "nat"}) {
		t.Errorf("a restart is needed for %v", keys)
	}
}

func TestContradictionsAreRefused(t *testing.T) {
	for _, text := range []string{"dns = [none, 10.0.0.53]", "extensions = [none, ping]", "userspace = true\nnat = false", "max-tunnels = 0", "rout = 10.0.0.0/8"} {
		if _, err := loadText(t, text, nil); !errors.As(err, new(*config.Error)) {
			t.Errorf("%q: %v", text, err)
		}
	}
}

func TestMetricsAndHealth(t *testing.T) {
	stats := proxy.Stats{Tunnels: 2, Accepted: 5, TxBytes: 7, RxBytes: 8, Refused: map[string]uint64{"credentials": 3, "pool_full": 1}, Drops: map[string]uint64{"source": 4}}
	handler := metricsHandler(func() proxy.Stats { return stats })
	get := func(path string) *httptest.ResponseRecorder {
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, path, nil))
		return w
	}
	body := get("/metrics").Body.String()
	for _, line := range []string{
		"tunnelctl_tunnels 2", "tunnelctl_tunnels_accepted_total 5", `tunnelctl_bytes_total{direction="tx"} 7`, `tunnelctl_bytes_total{direction="rx"} 8`,
		`tunnelctl_refused_total{reason="credentials"} 3`, `tunnelctl_refused_total{reason="pool_full"} 1`, `tunnelctl_dropped_total{reason="source"} 4`,
	} {
		if !strings.Contains(body, "\n"+line+"\n") {
			t.Errorf("no line %s", line)
		}
	}
	if code := get("/healthz").Code; code != http.StatusOK {
		t.Errorf("health is %d", code)
	}
	stats.Draining = true
	if code := get("/healthz").Code; code != http.StatusServiceUnavailable {
		t.Errorf("health is %d while draining", code)
	}
}
