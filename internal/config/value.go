package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
)

// shape is how a value is written as a flag and in a file.
type shape uint8

const (
	shapeText shape = iota
	shapeNumber
	shapeBool
	shapePath
	shapeList
)

// Value ties a setting to its variable.
type Value struct {
	shape   shape
	choices []string // for shell completion
	// parse checks texts and returns the assignment, so that nothing changes
	// unless every setting is good.
	parse  func(texts []string) (assign func(), err error)
	format func() []string
}

// Scalar is a single value of any type. A format of "" means that it is not set.
func Scalar[T any](p *T, parse func(string) (T, error), format func(T) string) Value {
	return scalar(p, func(s string) (T, error) { return parse(Unquote(s)) }, format)
}

func scalar[T any](p *T, parse func(string) (T, error), format func(T) string) Value {
	return Value{
		parse: func(texts []string) (func(), error) {
			if len(texts) != 1 {
				return nil, fmt.Errorf("takes one value, not %d", len(texts))
			}
			v, err := parse(texts[0])
			return func() { *p = v }, err
		},
		format: func() []string {
			if text := format(*p); text != "" {
				return []string{text}
			}
			return nil
		},
	}
}

// Repeated is a list whose items may contain commas and spaces.
func Repeated[T any](p *[]T, parse func(string) (T, error), format func(T) string) Value {
	return list(p, parse, format, func(s string) []string { return []string{s} })
}

// List is a list whose items are repeated, or separated by commas or spaces.
// An empty text gives an empty list.
func List[T any](p *[]T, parse func(string) (T, error), format func(T) string) Value {
	return list(p, parse, format, splitWords)
}

// URLs is a List, except that a text with one URL stays whole: a URI template may contain commas.
func URLs(p *[]string, parse func(string) (string, error)) Value {
	return list(p, parse, Text, func(s string) []string {
		if strings.Count(s, "://") == 1 {
			return []string{s}
		}
		return splitWords(s)
	})
}

func splitWords(s string) []string {
	return strings.FieldsFunc(s, func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
}

func list[T any](p *[]T, parse func(string) (T, error), format func(T) string, split func(string) []string) Value {
	return Value{
		shape: shapeList,
		parse: func(texts []string) (func(), error) {
			var items []T
			for _, text := range texts {
				for _, word := range split(Unquote(text)) {
					if word == "" {
						continue
					}
					item, err := parse(Unquote(word))
					if err != nil {
						return nil, err
					}
					items = append(items, item)
				}
			}
			return func() { *p = items }, nil
		},
		format: func() (texts []string) {
			for _, item := range *p {
				texts = append(texts, format(item))
			}
			return texts
		},
	}
}

// Text is the format of a value that is kept as a string.
func Text(s string) string { return s }

func anyText(s string) (string, error) { return s, nil }

// Optional makes a parser take "" as the zero value.
func Optional[T any](parse func(string) (T, error)) func(string) (T, error) {
	return func(s string) (zero T, _ error) {
		if s == "" {
			return zero, nil
		}
		return parse(s)
	}
}

// String is any text.
func String(p *string) Value { return Scalar(p, anyText, Text) }

// Verbatim is text whose outer spaces and quotes count, as a password's do.
func Verbatim(p *string) Value { return scalar(p, anyText, Text) }

// Strings is a list of words.
func Strings(p *[]string) Value { return List(p, anyText, Text) }

// Path is a file or folder. In a file, it is relative to that file.
func Path(p *string) Value {
	v := String(p)
	v.shape = shapePath
	return v
}

// Bool is a switch.
func Bool(p *bool) Value {
	v := Scalar(p, ParseBool, strconv.FormatBool)
	v.shape = shapeBool
	return v
}

// ParseBool reads the usual words for on and off.
func ParseBool(s string) (bool, error) {
	switch strings.ToLower(s) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, fmt.Errorf("%q is neither true nor false", s)
}

// Int is a whole number from lo to hi.
func Int(p *int, lo, hi int) Value {
	return Number(p, func(s string) (int, error) { return ParseInt(s, lo, hi) })
}

// Number is a whole number with a check of its own.
func Number(p *int, parse func(string) (int, error)) Value {
	v := Scalar(p, parse, strconv.Itoa)
	v.shape = shapeNumber
	return v
}

// ParseInt reads a decimal number from lo to hi.
func ParseInt(s string, lo, hi int) (int, error) {
	n, err := strconv.Atoi(s)
	if err != nil || n < lo || n > hi {
		return 0, fmt.Errorf("%q is not a whole number from %d to %d", s, lo, hi)
	}
	return n, nil
}

// Duration is a length of time with its unit.
func Duration(p *time.Duration) Value {
	return Scalar(p, func(s string) (time.Duration, error) {
		d, err := time.ParseDuration(strings.ToLower(strings.ReplaceAll(s, " ", "")))
		if err != nil || d < 0 {
			return 0, fmt.Errorf("%q is not a length of time such as 30s, 5m or 24h", s)
		}
		return d, nil
	}, time.Duration.String)
}

// Choice is one of words, in any letter case.
func Choice(p *string, words ...string) Value {
	v := Scalar(p, keyword(words), Text)
	v.choices = words
	return v
}

// Keywords is a list of words, in any letter case.
func Keywords(p *[]string, words ...string) Value {
	v := List(p, keyword(words), Text)
	v.choices = words
	return v
}

func keyword(words []string) func(string) (string, error) {
	return func(s string) (string, error) {
		if word := canonical(s); slices.Contains(words, word) {
			return word, nil
		}
		return "", fmt.Errorf("%q is not one of %s", s, strings.Join(words, ", "))
	}
}

// Addr is an IP address, or none.
func Addr(p *netip.Addr) Value {
	return Scalar(p, Optional(ParseAddr), func(a netip.Addr) string {
		if !a.IsValid() {
			return ""
		}
		return a.String()
	})
}

// ParseAddr reads an IP address without a zone.
func ParseAddr(s string) (netip.Addr, error) {
	addr, err := netip.ParseAddr(strings.TrimSuffix(strings.TrimPrefix(s, "["), "]"))
	if err != nil || addr.Zone() != "" {
		return netip.Addr{}, fmt.Errorf("%q is not an IP address", s)
	}
	return addr.Unmap(), nil
}

// Prefixes is a list of IP prefixes.
func Prefixes(p *[]netip.Prefix) Value { return List(p, parsePrefix, netip.Prefix.String) }

// parsePrefix reads a prefix, or a bare address as a prefix of one. A prefix
// with host bits is refused: it may mean the network or the host.
func parsePrefix(s string) (netip.Prefix, error) {
	if addr, err := ParseAddr(s); err == nil {
		return netip.PrefixFrom(addr, addr.BitLen()), nil
	}
	prefix, err := netip.ParsePrefix(s)
	if err != nil || prefix.Addr().Is4In6() {
		return netip.Prefix{}, fmt.Errorf("%q is not an address or a prefix such as 10.0.0.0/8", s)
	}
	if prefix != prefix.Masked() {
		return netip.Prefix{}, fmt.Errorf("%s has host bits set; write %s for the network or %s for the host", s, prefix.Masked(), prefix.Addr())
	}
	return prefix, nil
}

// HostPort is an address to listen on, or none. A bare port means every address.
func HostPort(p *string) Value { return Scalar(p, Optional(parseHostPort), Text) }

// parseHostPort reads HOST:PORT, :PORT or PORT.
func parseHostPort(s string) (string, error) {
	full := s
	if !strings.Contains(s, ":") {
		full = ":" + s
	}
	host, port, err := net.SplitHostPort(full)
	_, portErr := strconv.ParseUint(port, 10, 16)
	if errors.Join(err, portErr) != nil || strings.ContainsFunc(host, unicode.IsSpace) {
		return "", fmt.Errorf("%q is not HOST:PORT or a port; an IPv6 address goes in brackets", s)
	}
	return net.JoinHostPort(strings.ToLower(host), port), nil
}
