package doctor

import (
	"errors"
	"os"

	"github.com/tunnelctl/tunnelctl/client"
	"github.com/tunnelctl/tunnelctl/tun"
)

// device makes a kernel device and removes it at once. That takes the same privilege as changing routes.
func (e *exam) device(cfg client.Config) {
	if cfg.Userspace {
		e.pass(checkPrivileges, "none needed in userspace")
		return
	}
	dev, err := tun.Open(tun.Config{NoOffload: cfg.NoTUNOffload})
	if err == nil {
		err = dev.Close()
	}
	denied, root := errors.Is(err, os.ErrPermission), os.Geteuid() == 0
	switch {
	case err == nil:
		e.pass(checkPrivileges, "may change the network")
		e.pass(checkTUN, "a device can be made")
	case denied && root:
		e.note(failed, checkPrivileges, noCapability, "this is root, but it may not make a network device")
	case denied:
		e.note(failed, checkPrivileges, notRoot, "this user may not make a network device")
	default:
		e.note(failed, checkTUN, noTUN, "%v", err)
	}
}
