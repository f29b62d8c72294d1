package tun

import (
	"cmp"
	"fmt"

	"github.com/songgao/water"
	wgtun "golang.zx2c4.com/wireguard/tun"
)

// lengthenQueue does nothing: a utun device has no such setting.
func lengthenQueue(string) {}

func plainParams(name string) water.PlatformSpecificParams {
	return water.PlatformSpecificParams{Name: name}
}

func openBatched(cfg Config) (Device, error) {
	dev, err := wgtun.CreateTUN(cmp.Or(cfg.Name, "utun"), 0)
	if err != nil {
		return nil, fmt.Errorf("make a utun device: %w", err)
	}
	// The driver's routing-socket reader stalls unless its events are taken.
	go func() {
		for range dev.Events() {
			continue
		}
	}()
	name, err := dev.Name()
	if err != nil {
		_ = dev.Close()
		return nil, fmt.Errorf("name the utun device: %w", err)
	}
	return newBatched(dev, name, cfg.Warn), nil
}
