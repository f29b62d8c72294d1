package tun

import (
	"fmt"

	"github.com/songgao/water"
)

// plain is the driver for kernels that reject offloads.
type plain struct{ *water.Interface }

func openPlain(name string) (Device, error) {
	iface, err := water.New(water.Config{DeviceType: water.TUN, PlatformSpecificParams: plainParams(name)})
	if err != nil {
		return nil, fmt.Errorf("make a TUN device: %w", err)
	}
	lengthenQueue(iface.Name())
	return plain{iface}, nil
}

func (plain) BatchSize() int { return 1 }

func (d plain) Read(bufs [][]byte, sizes []int, offset int) (int, error) {
	n, err := d.Interface.Read(bufs[0][offset:])
	if err != nil {
		return 0, err
	}
	sizes[0] = n
	return 1, nil
}

func (d plain) Write(packets [][]byte) error {
	var failed error
	for _, p := range packets {
		if _, err := d.Interface.Write(p); err != nil {
			failed = err
		}
	}
	return failed
}
