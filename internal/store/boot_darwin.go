package store

import "golang.org/x/sys/unix"

// BootID names this run of the kernel, for records that a reboot makes void.
func BootID() string {
	id, _ := unix.Sysctl("kern.bootsessionuuid")
	return id
}
