// Package timestamp turns the times at which packets leave and arrive into
// one-way delays, and those into a sending rate.
//
// Its types are plain state machines, not safe for concurrent use. A time is a
// time.Duration on any monotonic clock of the caller's. The peer's times are on
// a clock of its own, which may be offset by any amount and may drift.
package timestamp

import (
	"encoding/binary"
	"time"
)

// Format is an NTP timestamp format (RFC 5905, section 6).
type Format uint8

// The formats, whose values are their sizes in bytes.
const (
	Short Format = 4 // 16 bits of seconds and 16 of fraction; wraps every 18 hours
	Full  Format = 8 // 32 and 32; wraps in 2036
)

// unixEpoch is 1970 in seconds since 1900.
const unixEpoch = 2_208_988_800

// NTP returns t as the time since 1900.
func NTP(t time.Time) time.Duration {
	return time.Duration(t.UnixNano()) + unixEpoch*time.Second
}

func fixedPoint(ntp time.Duration) uint64 {
	return uint64(ntp/time.Second)<<32 | uint64(ntp%time.Second)<<32/uint64(time.Second)
}

// Append appends a time since 1900.
func (f Format) Append(dst []byte, ntp time.Duration) []byte {
	if f == Short {
		return binary.BigEndian.AppendUint32(dst, uint32(fixedPoint(ntp)>>16))
	}
	return binary.BigEndian.AppendUint64(dst, fixedPoint(ntp))
}

// Read returns the time since 1900 that b begins with. Of the times that wrap
// to the same bytes it is the one closest to near.
func (f Format) Read(b []byte, near time.Duration) time.Duration {
	var ahead int64
	if f == Short {
		ahead = int64(int32(binary.BigEndian.Uint32(b)-uint32(fixedPoint(near)>>16))) << 16
	} else {
		ahead = int64(binary.BigEndian.Uint64(b) - fixedPoint(near))
	}
	return near + time.Duration(ahead>>32)*time.Second + time.Duration(uint64(uint32(ahead))*uint64(time.Second)>>32)
}
