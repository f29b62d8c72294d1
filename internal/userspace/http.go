package userspace

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/http/httputil"
	"syscall"
	"time"
)

const (
	maxHeaderBytes = 64 << 10
	httpIdle       = 90 * time.Second
)

// serveHTTP is a web proxy: CONNECT, and plain requests in absolute form (RFC 9112 §3.2).
func (h *Host) serveHTTP(socket net.Listener) {
	quiet := slog.NewLogLogger(h.log.Handler(), slog.LevelDebug)
	transport := &http.Transport{
		DialContext:         h.DialContext,
		DisableCompression:  true,
		MaxIdleConns:        64,
		MaxIdleConnsPerHost: 8,
		IdleConnTimeout:     httpIdle,
	}
	defer transport.CloseIdleConnections()
	plain := &httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) {
			// ReverseProxy tidies these, but they are the program's to choose.
			r.Out.URL.RawQuery = r.In.URL.RawQuery
			for _, name := range []string{"Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto"} {
				if values, ok := r.In.Header[name]; ok {
					r.Out.Header[name] = values
				}
			}
		},
		Transport:     transport,
		FlushInterval: -1,
		ErrorLog:      quiet,
		ErrorHandler:  func(w http.ResponseWriter, _ *http.Request, err error) { gatewayError(w, err) },
	}
	server := &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			switch {
			case r.Method == http.MethodConnect:
				h.connect(w, r)
			case r.URL.Scheme == "http" && r.URL.Host != "":
				plain.ServeHTTP(w, r)
			default:
				http.Error(w, "tunnelctl: this is a proxy; send CONNECT, or a request for a whole http:// URL", http.StatusBadRequest)
			}
		}),
		BaseContext:       func(net.Listener) context.Context { return h.ctx },
		ReadHeaderTimeout: requestTimeout,
		IdleTimeout:       httpIdle,
		MaxHeaderBytes:    maxHeaderBytes,
		ErrorLog:          quiet,
	}
	defer server.Close()
	_ = server.Serve(socket) // it ends when the socket is closed
}

func (h *Host) connect(w http.ResponseWriter, r *http.Request) {
	if _, _, err := net.SplitHostPort(r.Host); err != nil {
		http.Error(w, "tunnelctl: CONNECT needs HOST:PORT", http.StatusBadRequest)
		return
	}
	far, err := h.DialContext(h.ctx, "tcp", r.Host)
	if err != nil {
		gatewayError(w, err)
		return
	}
	defer far.Close()
	near, buffered, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return
	}
	defer near.Close()
	if _, err := near.Write([]byte("HTTP/1.1 200 Connection established\r\n\r\n")); err != nil {
		return
	}
	early, _ := buffered.Peek(buffered.Reader.Buffered())
	if _, err := far.Write(early); err == nil {
		relay(near, far)
	}
}

func gatewayError(w http.ResponseWriter, err error) {
	status := http.StatusBadGateway
	switch {
	case errors.Is(err, syscall.EACCES):
		status = http.StatusForbidden
	case isTimeout(err):
		status = http.StatusGatewayTimeout
	}
	w.Header().Set("Connection", "close") // data sent ahead of a CONNECT's answer is no request
	http.Error(w, "tunnelctl: "+err.Error(), status)
}
