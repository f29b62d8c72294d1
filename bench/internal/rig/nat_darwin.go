package rig

import "errors"

// masquerade is never reached: no lab can be made on macOS.
func masquerade() error { return errors.ErrUnsupported }
