package control

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"syscall"

	"github.com/tunnelctl/tunnelctl/internal/config"
)

var (
	// ErrNotRunning means that nothing listens on the socket.
	ErrNotRunning = errors.New("not running")
	// ErrStopped means that the server was ending, and did not do what was asked.
	ErrStopped = errors.New("stopped before it answered")
	// ErrDenied means that the caller may not do what was asked.
	ErrDenied = errors.New("permission denied")
)

// maxResponse bounds a reply: a proxy's list of peers is the largest.
const maxResponse = 64 << 20

// Client calls the process of one role behind one socket.
type Client struct {
	Path string
	Role Role
}

type denial string

func (d denial) Error() string        { return string(d) }
func (d denial) Is(target error) bool { return target == ErrDenied }

// Call sends in to a route such as "GET /v1/status", and decodes the reply into out. Either may be nil.
func (c *Client) Call(ctx context.Context, route string, in, out any) error {
	var body bytes.Buffer
	if in != nil {
		if err := json.NewEncoder(&body).Encode(in); err != nil {
			return err
		}
	}
	method, path, _ := strings.Cut(route, " ")
	request, err := http.NewRequestWithContext(ctx, method, "http://tunnelctl"+path, &body)
	if err != nil {
		return err
	}
	transport := &http.Transport{
		DisableKeepAlives: true,
		DialContext:       func(ctx context.Context, _, _ string) (net.Conn, error) { return c.dial(ctx, in != nil) },
	}
	response, err := (&http.Client{Transport: transport}).Do(request)
	if urlErr, ok := errors.AsType[*url.Error](err); ok {
		if errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE) {
			return c.stopped()
		}
		return urlErr.Err
	}
	defer response.Body.Close()
	if role := response.Header.Get(roleHeader); role != string(c.Role) {
		return config.Errorf("%s is not the socket of a tunnelctl %s; use `status` for a client, `peers` for a proxy, or another --socket", c.Path, c.Role)
	}
	if response.StatusCode == http.StatusServiceUnavailable {
		return c.stopped()
	}
	return decode(response, out)
}

func (c *Client) stopped() error {
	return fmt.Errorf("the %s on %s %w; see its log", c.Role, c.Path, ErrStopped)
}

func decode(response *http.Response, out any) error {
	decoder := json.NewDecoder(io.LimitReader(response.Body, maxResponse))
	if response.StatusCode == http.StatusOK {
		if out == nil {
			return nil
		}
		return decoder.Decode(out)
	}
	f := failure{Error: response.Status}
	_ = decoder.Decode(&f) // the status line will do
	switch response.StatusCode {
	case http.StatusBadRequest:
		return config.Errorf("%s", f.Error)
	case http.StatusForbidden:
		return denial(f.Error)
	}
	return errors.New(f.Error)
}

// dial connects. A request with a body may hold secrets, so it goes only to a
// server run by root or by this user, whoever else can write to the socket's folder.
func (c *Client) dial(ctx context.Context, private bool) (net.Conn, error) {
	if err := checkPath(c.Path); err != nil {
		return nil, err
	}
	conn, err := new(net.Dialer).DialContext(ctx, "unix", c.Path)
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		verb := map[Role]string{RoleClient: "up", RoleProxy: "serve"}[c.Role]
		return nil, fmt.Errorf("the %s is %w (nothing listens on %s); start it with `tunnelctl %s`", c.Role, ErrNotRunning, c.Path, verb)
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("%w on %s; run the command with sudo", ErrDenied, c.Path)
	case err != nil:
		return nil, err
	}
	if uid, err := peerUID(conn.(*net.UnixConn)); private && (err != nil || uid != 0 && uid != os.Geteuid()) {
		conn.Close()
		return nil, fmt.Errorf("%s is served by user %d; run the command as that user", c.Path, uid)
	}
	return conn, nil
}
