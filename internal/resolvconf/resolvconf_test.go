package resolvconf

import (
	"fmt"
	"testing"
)

func TestNameservers(t *testing.T) {
	got := Nameservers("#nameserver 192.0.2.9\r\nnameserver\t192.0.2.1 # home\r\nnameserver\nnameserver x\nnameserver ::ffff:192.0.2.1\nnameserver fe80::1%en0")
	if fmt.Sprint(got) != "[192.0.2.1 fe80::1%en0]" {
		t.Errorf("got %v", got)
	}
}
