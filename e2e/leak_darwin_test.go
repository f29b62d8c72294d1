package e2e

import "errors"

func sendOnLink(string, []byte) error { return errors.ErrUnsupported }
