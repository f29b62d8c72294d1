package wire

import (
	"cmp"
	"net/http"

	"github.com/dunglas/httpsfv"
)

// ProxyStatus is a member of Proxy-Status that explains a refusal (RFC 9209).
type ProxyStatus struct {
	Proxy   string // empty means our own name
	Error   string // a registered error type, such as dns_error
	Details string
}

// String gives the error and its details on one line.
func (s ProxyStatus) String() string {
	if s.Details == "" {
		return printable(s.Error)
	}
	return printable(s.Error) + ": " + printable(s.Details)
}

// SetProxyStatus sets Proxy-Status.
func SetProxyStatus(h http.Header, s ProxyStatus) {
	item := httpsfv.NewItem(tokenOrString(cmp.Or(s.Proxy, productName)))
	if s.Error != "" {
		item.Params.Add("error", tokenOrString(s.Error))
	}
	addParam(item, "details", printable(s.Details))
	setField(h, HeaderProxyStatus, httpsfv.List{item})
}

// ParseProxyStatus returns the first member that reports an error, which is the one nearest the origin.
func ParseProxyStatus(h http.Header) (ProxyStatus, bool) {
	list, _ := parseField(h, HeaderProxyStatus, httpsfv.UnmarshalList)
	for _, member := range list {
		item, _ := member.(httpsfv.Item)
		proxy, ok := text(item.Value)
		if !ok {
			continue
		}
		if cause, ok := text(param[any](item.Params, "error")); ok {
			return ProxyStatus{Proxy: proxy, Error: cause, Details: printable(param[string](item.Params, "details"))}, true
		}
	}
	return ProxyStatus{}, false
}
