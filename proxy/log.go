package proxy

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

// Each message may be logged logBurst times at once, and then once in logInterval.
const (
	logBurst    = 20
	logInterval = 2 * time.Second
	// maxLogKinds is far more than the proxy has messages. Any beyond share one allowance.
	maxLogKinds = 256
)

// limitLog returns a logger that no peer can flood.
func limitLog(log *slog.Logger) *slog.Logger {
	if log == nil {
		return slog.New(slog.DiscardHandler)
	}
	return slog.New(limitedHandler{log.Handler(), &logLimits{kinds: map[string]*logKind{}}})
}

type limitedHandler struct {
	slog.Handler
	limits *logLimits
}

// Handle adds to a record how many of its kind were left out before it.
func (h limitedHandler) Handle(ctx context.Context, r slog.Record) error {
	suppressed, ok := h.limits.allow(r.Message, r.Time)
	if !ok {
		return nil
	}
	if suppressed > 0 {
		r = r.Clone()
		r.AddAttrs(slog.Int("suppressed", suppressed))
	}
	return h.Handler.Handle(ctx, r)
}

func (h limitedHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return limitedHandler{h.Handler.WithAttrs(attrs), h.limits}
}

func (h limitedHandler) WithGroup(name string) slog.Handler {
	return limitedHandler{h.Handler.WithGroup(name), h.limits}
}

type logLimits struct {
	mu    sync.Mutex
	kinds map[string]*logKind
}

type logKind struct {
	limiter    *rate.Limiter
	suppressed int
}

func (l *logLimits) allow(message string, now time.Time) (suppressed int, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.kinds[message] == nil && len(l.kinds) >= maxLogKinds {
		message = ""
	}
	kind := l.kinds[message]
	if kind == nil {
		kind = &logKind{limiter: rate.NewLimiter(rate.Every(logInterval), logBurst)}
		l.kinds[message] = kind
	}
	if !kind.limiter.AllowN(now, 1) {
		kind.suppressed++
		return 0, false
	}
	suppressed, kind.suppressed = kind.suppressed, 0
	return suppressed, true
}
