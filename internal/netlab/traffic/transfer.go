package traffic

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/netip"

	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
)

// URL returns the address of a path on the [Server] at addr.
func URL(addr netip.Addr, path string) string {
	return "http://" + netip.AddrPortFrom(addr, HTTPPort).String() + path
}

// Download fetches size bytes on a new connection, and checks their hash.
func Download(ctx context.Context, dial nslab.DialFunc, from netip.Addr, size int64) error {
	got, err := request(ctx, dial, http.MethodGet, URL(from, fmt.Sprint("/bytes/", size)), nil, Sum)
	return checkSum(got, size, err)
}

// Upload sends size bytes on a new connection, and checks the hash of what arrived.
func Upload(ctx context.Context, dial nslab.DialFunc, to netip.Addr, size int64) error {
	got, err := request(ctx, dial, http.MethodPost, URL(to, "/sum"), Content(size), text)
	return checkSum(got, size, err)
}

// SeenAs returns the source address that the server sees.
func SeenAs(ctx context.Context, dial nslab.DialFunc, server netip.Addr) (netip.Addr, error) {
	got, err := request(ctx, dial, http.MethodGet, URL(server, "/whoami"), nil, text)
	if err != nil {
		return netip.Addr{}, err
	}
	addr, err := netip.ParseAddrPort(got)
	return addr.Addr(), err
}

func checkSum(got string, size int64, err error) error {
	if err != nil {
		return err
	}
	if want, _ := Sum(Content(size)); got != want {
		return fmt.Errorf("%d bytes arrived with hash %s, want %s", size, got, want)
	}
	return nil
}

func text(r io.Reader) (string, error) {
	data, err := io.ReadAll(r)
	return string(data), err
}

func request(ctx context.Context, dial nslab.DialFunc, method, url string, body io.Reader, read func(io.Reader) (string, error)) (string, error) {
	req, err := http.NewRequestWithContext(ctx, method, url, body)
	if err != nil {
		return "", err
	}
	resp, err := (&http.Transport{DialContext: dial, DisableKeepAlives: true}).RoundTrip(req)
	if err != nil {
		return "", fmt.Errorf("%s %s: %w", method, url, err)
	}
	defer resp.Body.Close()
	return read(resp.Body)
}
