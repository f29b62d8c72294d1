package serve

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"github.com/tunnelctl/tunnelctl/proxy"
)

const (
	metricsConns   = 64
	metricsScrapes = 4 // at once
	metricsTimeout = 10 * time.Second
)

// metricsPort serves /metrics and /healthz. A nil one does nothing.
type metricsPort struct {
	listener net.Listener
	http     http.Server
}

func listenMetrics(address string) (*metricsPort, error) {
	if address == "" {
		return nil, nil
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("%w; choose another address for --metrics", err)
	}
	return &metricsPort{listener: netutil.LimitListener(listener, metricsConns), http: http.Server{
		ReadTimeout: metricsTimeout, WriteTimeout: metricsTimeout, MaxHeaderBytes: 8 << 10,
		ErrorLog: slog.NewLogLogger(slog.DiscardHandler, slog.LevelDebug), // strangers could flood it
	}}, nil
}

func (m *metricsPort) serve(stats func() proxy.Stats, log *slog.Logger) error {
	if m == nil {
		return nil
	}
	log.Info("serving metrics", "listen", m.listener.Addr())
	m.http.Handler = metricsHandler(stats)
	if err := m.http.Serve(m.listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

func (m *metricsPort) close() {
	if m != nil {
		m.http.Close()
		m.listener.Close() // in case serve never ran
	}
}

func metricsHandler(stats func() proxy.Stats) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector(stats), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: metricsScrapes}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if stats().Draining {
			http.Error(w, "draining", http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	return mux
}

// collector names no user: the port has no authentication.
type collector func() proxy.Stats

// Describe leaves the collector unchecked, since a reason appears only once it has a count.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(metrics chan<- prometheus.Metric) {
	emit := func(kind prometheus.ValueType, name, help string, value uint64, labels prometheus.Labels) {
		metrics <- prometheus.MustNewConstMetric(prometheus.NewDesc("tunnelctl_"+name, help, nil, labels), kind, float64(value))
	}
	counters := func(name, help, label string, counts map[string]uint64) {
		for value, count := range counts {
			emit(prometheus.CounterValue, name, help, count, prometheus.Labels{label: value})
		}
	}
	s := c()
	var draining uint64
	if s.Draining {
		draining = 1
	}
	emit(prometheus.GaugeValue, "tunnels", "Tunnels open now.", uint64(s.Tunnels), nil)
	emit(prometheus.GaugeValue, "draining", "1 once the proxy is stopping.", draining, nil)
	emit(prometheus.CounterValue, "tunnels_accepted_total", "Tunnels opened.", s.Accepted, nil)
	emit(prometheus.CounterValue, "retransmitted_total", "Datagrams resent to clients.", s.Retransmitted, nil)
	emit(prometheus.CounterValue, "repaired_total", "Packets received only thanks to a resend.", s.Repaired, nil)
	counters("bytes_total", "Bytes of IP packets; tx is towards clients.", "direction", map[string]uint64{"tx": s.TxBytes, "rx": s.RxBytes})
	counters("packets_total", "IP packets; tx is towards clients.", "direction", map[string]uint64{"tx": s.TxPackets, "rx": s.RxPackets})
	counters("refused_total", "Connections and requests refused.", "reason", s.Refused)
	counters("dropped_total", "Packets dropped.", "reason", s.Drops)
}
