package store

import (
	"os"
	"strings"
)

// BootID names this run of the kernel, for records that a reboot makes void.
func BootID() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return strings.TrimSpace(string(id))
}
