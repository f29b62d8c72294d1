package client_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"os/signal"

	"github.com/tunnelctl/tunnelctl/client"
	"github.com/tunnelctl/tunnelctl/proxy"
)

// startProxy runs a proxy that needs no privilege, and lets clients reach this host's loopback.
func startProxy(token string) (p *proxy.Proxy, stop func()) {
	p, err := proxy.Listen(proxy.Config{
		Listen:    "127.0.0.1:0",
		Userspace: true,
		Users:     []proxy.User{{Name: "example", Token: token}},
		Settings:  proxy.Settings{Routes: []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}},
	})
	if err != nil {
		log.Fatal(err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- p.Serve(ctx) }()
	return p, func() {
		cancel()
		if err := <-done; err != nil {
			log.Print(err)
		}
	}
}

// An HTTP request through a tunnel, with no privilege and no change to the host.
func ExampleClient_DialContext() {
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintln(w, "hello from beyond the proxy")
	}))
	defer origin.Close()
	const token = "a-long-random-token-for-the-example"
	p, stop := startProxy(token)
	defer stop()

	c, err := client.Connect(context.Background(), client.Config{
		Endpoints: []string{p.Addr().String()},
		Pin:       p.Pin(),
		Token:     token,
		Userspace: true,
	})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	web := &http.Client{Transport: &http.Transport{DialContext: c.DialContext}}
	defer web.CloseIdleConnections()
	response, err := web.Get(origin.URL)
	if err != nil {
		log.Fatal(err)
	}
	defer response.Body.Close()
	if _, err := io.Copy(os.Stdout, response.Body); err != nil {
		log.Fatal(err)
	}
	status := c.Status()
	fmt.Println(status.State, status.RxPackets > 0)
	// Output:
	// hello from beyond the proxy
	// up true
}

// Each failure matches one of the package's errors.
func ExampleConnect() {
	p, stop := startProxy("a-long-random-token-for-the-example")
	defer stop()

	_, err := client.Connect(context.Background(), client.Config{
		Endpoints: []string{p.Addr().String()},
		Pin:       p.Pin(),
		Token:     "another-token",
		Userspace: true,
	})
	fmt.Println(errors.Is(err, client.ErrUnauthorized))
	// Output: true
}

// A VPN for the whole host, which needs root. Start does not wait for the
// proxy, so this also works on a host that has no network yet.
func ExampleStart() {
	invite, err := os.ReadFile("laptop.invite")
	if err != nil {
		log.Fatal(err)
	}
	cfg, err := client.FromInvite(string(invite))
	if err != nil {
		log.Fatal(err)
	}
	cfg.AllowLAN = true
	c, err := client.Start(cfg)
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	select {
	case <-ctx.Done():
	case <-c.Done():
		log.Print(c.Err())
	}
}
