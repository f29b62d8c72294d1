package platform

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
)

// sysctls are a kernel's settings.
type sysctls interface {
	getSysctl(key string) (string, error)
	setSysctl(key, value string) error
}

// changeSysctls records the changes, and then makes them in order.
func changeSysctls(sys sysctls, j *journal, changes ...sysctlChange) error {
	for _, c := range changes {
		// If somebody has set a key since we did, theirs is the value to go back to.
		j.Sysctls = slices.DeleteFunc(j.Sysctls, func(old sysctlChange) bool { return old.Key == c.Key })
		j.Sysctls = append(j.Sysctls, c)
	}
	if err := j.save(); err != nil {
		return err
	}
	for _, c := range changes {
		if c.New == "" {
			continue
		}
		if err := sys.setSysctl(c.Key, c.New); err != nil {
			return fmt.Errorf("set %s to %s: %w", c.Key, c.New, err)
		}
	}
	return nil
}

// restoreSysctls undoes the recorded changes, last first.
func restoreSysctls(sys sysctls, j *journal) error {
	var errs error
	for _, c := range slices.Backward(j.Sysctls) {
		now, err := sys.getSysctl(c.Key)
		if err == nil && now != c.Old && (c.New == "" || now == c.New) {
			err = sys.setSysctl(c.Key, c.Old)
		}
		if ignore(err, fs.ErrNotExist) != nil { // its interface may have gone
			errs = errors.Join(errs, fmt.Errorf("put back %s: %w", c.Key, err))
		}
	}
	if errs == nil {
		j.Sysctls = nil
	}
	return errs
}
