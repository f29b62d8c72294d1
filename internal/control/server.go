// Package control is the local API between the command line and a running
// client or proxy: HTTP and JSON on a Unix socket, with routes under /v1/.
// Anyone may connect; the kernel says who did, and each route says who may call it.
package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"
	"sync"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/config"
)

const (
	maxBody         = 4 << 20 // a profile with a full CA bundle fits
	maxConnsPerUser = 32      // so that no user can lock another out
	ioTimeout       = 10 * time.Second
	roleHeader      = "Tunnelctl-Role"
)

// Role is the kind of process behind a socket.
type Role string

// The roles.
const (
	RoleClient Role = "client"
	RoleProxy  Role = "proxy"
)

// Access says who may call a route.
type Access uint8

const (
	// Operator admits root, the server's own user and the configured operator.
	Operator Access = iota
	// Anyone admits every local user.
	Anyone
)

// Caller is the user at the other end of a connection.
type Caller struct {
	UID   int
	Owner bool // root or the server's own user, who could do by hand whatever the server can
}

type callerKey struct{}

// failure is the body of every response but 200.
type failure struct {
	Error string `json:"error"`
}

// Server answers on one socket.
type Server struct {
	role     Role
	listener *listener
	mux      *http.ServeMux
	http     *http.Server
	operator int
	closed   sync.Once
}

// Listen takes the socket at path. It replaces one that a crash left, and refuses one in use.
func Listen(path string, role Role) (*Server, error) {
	l, err := listen(path)
	if errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("%w; run with sudo, or choose another --socket", err)
	} else if err != nil {
		return nil, err
	}
	s := &Server{role: role, listener: l, mux: http.NewServeMux()}
	s.mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		s.reply(w, http.StatusNotFound, failure{fmt.Sprintf("the running %s does not know %s %s; restart it if tunnelctl was upgraded", role, r.Method, r.URL.Path)})
	})
	s.http = &http.Server{
		Handler:           s.mux,
		ReadHeaderTimeout: ioTimeout,
		IdleTimeout:       ioTimeout,
		MaxHeaderBytes:    8 << 10,
		ConnContext: func(ctx context.Context, c net.Conn) context.Context {
			uid := c.(*conn).uid
			return context.WithValue(ctx, callerKey{}, Caller{UID: uid, Owner: uid == 0 || uid == os.Geteuid()})
		},
	}
	return s, nil
}

// SetOperator lets one more user call Operator routes. Call it before Serve.
func (s *Server) SetOperator(uid int) { s.operator = uid }

// Handle adds a route such as "GET /v1/status". In is struct{} for a request without a body.
func Handle[In, Out any](s *Server, route string, access Access, f func(context.Context, Caller, In) (Out, error)) {
	s.mux.HandleFunc(route, func(w http.ResponseWriter, r *http.Request) {
		caller := r.Context().Value(callerKey{}).(Caller)
		if access != Anyone && !caller.Owner && caller.UID != s.operator {
			s.reply(w, http.StatusForbidden, failure{"permission denied; run the command with sudo"})
			return
		}
		var in In
		if err := readBody(w, r, &in); err != nil {
			s.reply(w, http.StatusBadRequest, failure{"malformed request: " + err.Error()})
			return
		}
		out, err := f(r.Context(), caller, in)
		if err != nil {
			s.reply(w, statusOf(err), failure{err.Error()})
			return
		}
		s.reply(w, http.StatusOK, out)
	})
}

// readBody reads to the end, after which net/http notices a caller that hangs
// up. A GET, which anyone may send, gets no memory for a body.
func readBody[In any](w http.ResponseWriter, r *http.Request, in *In) error {
	if r.Method == http.MethodGet {
		return nil
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBody))
	if err != nil || len(body) == 0 {
		return err
	}
	return json.Unmarshal(body, in)
}

func statusOf(err error) int {
	if errors.Is(err, ErrDenied) {
		return http.StatusForbidden
	}
	if errors.Is(err, ErrStopped) {
		return http.StatusServiceUnavailable
	}
	if _, ok := errors.AsType[*config.Error](err); ok {
		return http.StatusBadRequest
	}
	return http.StatusInternalServerError
}

func (s *Server) reply(w http.ResponseWriter, status int, body any) {
	// Neither can fail unless the caller has gone.
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(ioTimeout))
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set(roleHeader, string(s.role))
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body)
}

// Serve answers requests until Release or Close, and then returns nil.
func (s *Server) Serve() error {
	if err := s.http.Serve(s.listener); !errors.Is(err, http.ErrServerClosed) && !errors.Is(err, net.ErrClosed) {
		return err
	}
	return nil
}

// Release frees the socket for a successor. Requests under way are still answered.
func (s *Server) Release() { _ = s.listener.Close() }

// LeaveSocket makes Release and Close leave the socket's file, as a crash would.
func (s *Server) LeaveSocket() { s.listener.SetUnlinkOnClose(false) }

// Close removes the socket, and gives the requests under way a second to finish.
func (s *Server) Close() (err error) {
	s.closed.Do(func() {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		if s.http.Shutdown(ctx) != nil {
			err = s.http.Close()
		}
		s.Release() // in case Serve never ran
	})
	return err
}
