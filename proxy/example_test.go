package proxy_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"log"
	"net/netip"

	"github.com/tunnelctl/tunnelctl/client"
	"github.com/tunnelctl/tunnelctl/proxy"
)

// A proxy that needs no privilege and keeps no state, with one user.
func Example() {
	token := rand.Text()
	p, err := proxy.Listen(proxy.Config{
		Listen:    "127.0.0.1:0",
		Userspace: true,
		Users:     []proxy.User{{Name: "laptop", Token: token}},
		Settings:  proxy.Settings{Routes: []netip.Prefix{netip.MustParsePrefix("198.51.100.0/24")}},
	})
	if err != nil {
		log.Fatal(err)
	}
	ctx, stop := context.WithCancel(context.Background())
	served := make(chan error)
	go func() { served <- p.Serve(ctx) }()

	c, err := client.Connect(ctx, client.Config{Endpoints: []string{p.Addr().String()}, Pin: p.Pin(), Token: token, Userspace: true})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(p.Peers()[0].Name, "may reach", c.Status().Routes)

	c.Close()
	stop()
	if err := <-served; err != nil {
		log.Fatal(err)
	}
	// Output: laptop may reach [198.51.100.0/24]
}
