// Package traffic makes and checks the traffic that crosses a lab: hashed
// transfers, echoes, pings and DNS.
package traffic

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"strconv"

	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
)

// The ports of a [Server].
const (
	EchoPort = 7 // TCP and UDP
	HTTPPort = 80
)

// Content returns size incompressible bytes, always the same for one size.
func Content(size int64) io.Reader {
	var seed [32]byte
	binary.BigEndian.PutUint64(seed[:], uint64(size))
	return io.LimitReader(rand.NewChaCha8(seed), size)
}

// Sum returns the SHA-256 of what r holds, in hexadecimal.
func Sum(r io.Reader) (string, error) {
	hash := sha256.New()
	_, err := io.Copy(hash, r)
	return hex.EncodeToString(hash.Sum(nil)), err
}

// Handler serves:
//
//	GET  /bytes/N  Content(N)
//	POST /sum      the Sum of the request's body
//	GET  /whoami   the caller's address and port
func Handler() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /bytes/{size}", func(w http.ResponseWriter, r *http.Request) {
		size, err := strconv.ParseInt(r.PathValue("size"), 10, 64)
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		w.Header().Set("Content-Length", strconv.FormatInt(size, 10))
		_, _ = io.Copy(w, Content(size))
	})
	mux.HandleFunc("POST /sum", func(w http.ResponseWriter, r *http.Request) {
		sum, _ := Sum(r.Body) // a short body shows as a wrong sum
		fmt.Fprint(w, sum)
	})
	mux.HandleFunc("GET /whoami", func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.RemoteAddr) })
	return mux
}

// A Server serves [Handler] and echoes, on every address of a host.
type Server struct {
	closers []io.Closer
}

// Serve starts a server whose TCP senders use c.
func Serve(h *nslab.Host, c nslab.Congestion) (*Server, error) {
	s := new(Server)
	if err := s.start(h, c); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (s *Server) start(h *nslab.Host, c nslab.Congestion) error {
	web, err := h.ListenTCP(nslab.Port(HTTPPort), c)
	if err != nil {
		return err
	}
	server := &http.Server{Handler: Handler()}
	s.closers = append(s.closers, server, web)
	go func() { _ = server.Serve(web) }()

	tcp, err := h.ListenTCP(nslab.Port(EchoPort), c)
	if err != nil {
		return err
	}
	s.closers = append(s.closers, tcp)
	go echoTCP(tcp)

	udp, err := h.ListenUDP(nslab.Port(EchoPort))
	if err != nil {
		return err
	}
	s.closers = append(s.closers, udp)
	go answerUDP(udp, func(request []byte) []byte { return request })
	return nil
}

// Close stops the server.
func (s *Server) Close() {
	for _, c := range s.closers {
		c.Close()
	}
}

func echoTCP(ln net.Listener) {
	for {
		conn, err := ln.Accept()
		if err != nil {
			return
		}
		defer conn.Close() // with the listener, since its peer may be unreachable by then
		go func() {
			defer conn.Close()
			_, _ = io.Copy(conn, conn)
		}()
	}
}

// answerUDP sends each non-nil answer back, until conn closes.
func answerUDP(conn *net.UDPConn, answer func([]byte) []byte) {
	buf := make([]byte, 1<<16)
	for {
		n, from, err := conn.ReadFromUDPAddrPort(buf)
		if err != nil {
			return
		}
		if reply := answer(buf[:n]); reply != nil {
			_, _ = conn.WriteToUDPAddrPort(reply, from)
		}
	}
}
