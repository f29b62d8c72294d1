package control

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tunnelctl/tunnelctl/internal/config"
)

// socketPath is short, which t.TempDir is not on macOS.
func socketPath(t *testing.T) string {
	t.Helper()
	dir, err := os.MkdirTemp("/tmp", "control")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return filepath.Join(dir, "s.sock")
}

func echo(_ context.Context, caller Caller, in string) (string, error) {
	switch in {
	case "usage":
		return "", config.Errorf("bad usage")
	case "deny":
		return "", fmt.Errorf("%w for a reason", ErrDenied)
	case "stop":
		return "", ErrStopped
	case "fail":
		return "", errors.New("it broke")
	}
	return fmt.Sprintf("%s from %d", in, caller.UID), nil
}

func serve(t *testing.T) (*Server, *Client) {
	t.Helper()
	path := socketPath(t)
	s, err := Listen(path, RoleClient)
	if err != nil {
		t.Fatal(err)
	}
	Handle(s, "POST /v1/echo", Operator, echo)
	Handle(s, "GET /v1/open", Anyone, echo)
	served := make(chan error)
	go func() { served <- s.Serve() }()
	t.Cleanup(func() {
		if err := errors.Join(s.Close(), <-served); err != nil {
			t.Error(err)
		}
	})
	return s, &Client{Path: path, Role: RoleClient}
}

func TestCallCarriesTheKernelsIdeaOfTheCaller(t *testing.T) {
	_, c := serve(t)
	var got string
	if err := c.Call(t.Context(), "POST /v1/echo", "hello", &got); err != nil {
		t.Fatal(err)
	}
	if want := fmt.Sprint("hello from ", os.Geteuid()); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestErrorsKeepTheirKind(t *testing.T) {
	_, c := serve(t)
	for _, test := range []struct {
		route, text   string
		in            any
		usage, denied bool
	}{
		{route: "POST /v1/echo", in: "usage", text: "bad usage", usage: true},
		{route: "POST /v1/echo", in: "deny", text: "for a reason", denied: true},
		{route: "POST /v1/echo", in: "fail", text: "it broke"},
		{route: "POST /v1/echo", in: "stop", text: "see its log"},
		{route: "POST /v1/echo", in: 7, text: "malformed request", usage: true},
		{route: "POST /v2/echo", in: "x", text: "restart it"},
	} {
		err := c.Call(t.Context(), test.route, test.in, nil)
		_, usage := errors.AsType[*config.Error](err)
		if err == nil || !strings.Contains(err.Error(), test.text) || usage != test.usage || errors.Is(err, ErrDenied) != test.denied {
			t.Errorf("%+v gave %#v", test, err)
		}
	}
}

func TestWhoMayCall(t *testing.T) {
	const operator, stranger = 1001, 1002
	s, _ := serve(t)
	s.SetOperator(operator)
	for _, test := range []struct {
		route, body string
		caller      Caller
		want        int
	}{
		{"POST /v1/echo", `"x"`, Caller{Owner: true}, http.StatusOK},
		{"POST /v1/echo", `"x"`, Caller{UID: operator}, http.StatusOK},
		{"POST /v1/echo", `"x"`, Caller{UID: stranger}, http.StatusForbidden},
		{"GET /v1/open", "", Caller{UID: stranger}, http.StatusOK},
		{"POST /v1/echo", `"` + strings.Repeat("x", maxBody) + `"`, Caller{Owner: true}, http.StatusBadRequest},
	} {
		method, path, _ := strings.Cut(test.route, " ")
		ctx := context.WithValue(t.Context(), callerKey{}, test.caller)
		w := httptest.NewRecorder()
		s.mux.ServeHTTP(w, httptest.NewRequestWithContext(ctx, method, path, strings.NewReader(test.body)))
		if w.Code != test.want {
			t.Errorf("%s by %+v with %d bytes: status %d, want %d", test.route, test.caller, len(test.body), w.Code, test.want)
		}
	}
}

func TestCallNamesAMissingOrWrongServer(t *testing.T) {
	_, c := serve(t)
	wrong := Client{Path: c.Path, Role: RoleProxy}
	if err := wrong.Call(t.Context(), "GET /v1/open", nil, nil); err == nil || !strings.Contains(err.Error(), "not the socket of a tunnelctl proxy") {
		t.Errorf("the wrong role gave %v", err)
	}
	missing := Client{Path: socketPath(t), Role: RoleClient}
	if err := missing.Call(t.Context(), "GET /v1/open", nil, nil); !errors.Is(err, ErrNotRunning) {
		t.Errorf("no socket gave %v, want ErrNotRunning", err)
	}
}

func TestListenReplacesOnlyAStaleSocket(t *testing.T) {
	_, c := serve(t)
	if _, err := Listen(c.Path, RoleClient); !errors.Is(err, ErrInUse) {
		t.Errorf("a live socket gave %v, want ErrInUse", err)
	}

	file := socketPath(t)
	if err := os.WriteFile(file, []byte("kept"), 0o600); err != nil {
		t.Fatal(err)
	}
	_, err := Listen(file, RoleClient)
	if content, _ := os.ReadFile(file); err == nil || string(content) != "kept" {
		t.Errorf("a plain file gave %v, and now holds %q", err, content)
	}

	path := socketPath(t)
	other, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	if err != nil {
		t.Fatal(err)
	}
	if _, err := Listen(path, RoleClient); err == nil || !strings.Contains(err.Error(), "another program") {
		t.Errorf("another program's socket gave %v", err)
	}
	other.SetUnlinkOnClose(false)
	other.Close()
	s, err := Listen(path, RoleClient)
	if err != nil {
		t.Fatalf("a stale socket gave %v", err)
	}
	if err := s.Close(); err != nil {
		t.Error(err)
	}
	if _, err := os.Lstat(path); err == nil {
		t.Error("Close left the socket")
	}
}

func TestOneUserCannotLockAnotherOut(t *testing.T) {
	l := listener{open: map[int]int{}}
	for range maxConnsPerUser {
		if !l.admit(1) {
			t.Fatal("refused below the bound")
		}
	}
	if l.admit(1) || !l.admit(2) {
		t.Error("the bound must hold for one user and leave the next alone")
	}
	if l.release(1); !l.admit(1) {
		t.Error("a closed connection still counts")
	}
}
