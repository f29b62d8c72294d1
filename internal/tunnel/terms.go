package tunnel

import (
	"fmt"
	"net/http"

	"github.com/tunnelctl/tunnelctl/internal/carrier"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

// Extensions is a set of additions to RFC 9484.
type Extensions uint8

// The extensions.
const (
	Ping Extensions = 1 << iota
	Timestamp
	Retrans
	Feedback
	TransportInfo

	AllExtensions = 1<<iota - 1
)

var extensionNames = [...]string{"ping", "timestamp", "retrans", "feedback", "transport-info"}

// Names returns the names of the set's members. It is never nil.
func (e Extensions) Names() []string {
	names := []string{}
	for i, name := range extensionNames {
		if e&(1<<i) != 0 {
			names = append(names, name)
		}
	}
	return names
}

// ExtensionsNamed is the inverse of Names. It skips unknown names.
func ExtensionsNamed(names []string) Extensions {
	var e Extensions
	for _, name := range names {
		for i, known := range extensionNames {
			if name == known {
				e |= 1 << i
			}
		}
	}
	return e
}

// The context IDs that a client allocates in its request.
const (
	pingContext   = 2
	reportContext = 4
	dataContext   = 6
)

// What this end asks for in Tunnelctl-Feedback. Units of 4 microseconds keep
// the gap between two receive times to one byte above 50 Mbit/s.
const (
	ackDelayExponent     = 3
	receiveTimesExponent = 2
	maxReceiveTimes      = 512
)

// Terms is what the request and the response have settled.
type Terms struct {
	Extensions Extensions
	// Peer is the other end's Transport-Info, if it sent one.
	Peer *wire.TransportInfo

	client       bool
	ping         uint64
	ours, theirs wire.Feedback
}

// usable leaves out what TCP already does.
func usable(e Extensions, t carrier.Transport) Extensions {
	if t != carrier.H3 {
		return e &^ (Retrans | Feedback)
	}
	return e
}

func ourFeedback(report, data uint64) wire.Feedback {
	return wire.Feedback{
		Report: report, Data: data, Timestamps: wire.WantTimestamps | wire.SendTimestamps,
		AckDelayExponent: ackDelayExponent, MaxReceiveTimestamps: maxReceiveTimes, ReceiveTimestampsExponent: receiveTimesExponent,
	}
}

// Offer adds the fields of the wanted extensions to a client's request.
func Offer(request http.Header, want Extensions, t carrier.Transport, info wire.TransportInfo) {
	Terms{Extensions: usable(want, t), ping: pingContext, ours: ourFeedback(reportContext, dataContext)}.write(request, info)
}

func (t Terms) write(h http.Header, info wire.TransportInfo) {
	if t.Extensions&Ping != 0 {
		wire.SetPing(h, t.ping)
	}
	if t.Extensions&Timestamp != 0 {
		wire.SetFlag(h, wire.HeaderTimestamp)
	}
	if t.Extensions&Retrans != 0 {
		wire.SetFlag(h, wire.HeaderRetrans)
	}
	if t.Extensions&Feedback != 0 {
		wire.SetFeedback(h, t.ours)
	}
	if t.Extensions&TransportInfo != 0 {
		wire.SetTransportInfo(h, info)
	}
}

// read returns what one message announces.
func read(h http.Header) (t Terms, err error) {
	var ping, feedback bool
	t.ping, ping = wire.Ping(h)
	if t.theirs, feedback, err = wire.ParseFeedback(h); err != nil {
		return Terms{}, err
	}
	if ping && feedback && (t.ping == t.theirs.Report || t.ping == t.theirs.Data) {
		return Terms{}, fmt.Errorf("%w fields: context %d is allocated twice", wire.ErrMalformed, t.ping)
	}
	t.Peer = wire.LatestTransportInfo(h)
	for i, present := range []bool{ping, wire.Flag(h, wire.HeaderTimestamp), wire.Flag(h, wire.HeaderRetrans), feedback, t.Peer != nil} {
		if present {
			t.Extensions |= 1 << i
		}
	}
	return t, nil
}

// Answer takes up the allowed extensions that a request offers, and adds their
// fields to the proxy's response. An error deserves status 400.
func Answer(request, response http.Header, allow Extensions, transport carrier.Transport, info wire.TransportInfo) (Terms, error) {
	t, err := read(request)
	if err != nil {
		return Terms{}, err
	}
	t.Extensions &= usable(allow, transport)
	t.ours = ourFeedback(t.theirs.Report, t.theirs.Data)
	t.write(response, info)
	return t, nil
}

// Agreed returns the client's terms: the extensions that both messages name.
func Agreed(request, response http.Header) (Terms, error) {
	offered, err := read(request)
	if err != nil {
		return Terms{}, err
	}
	t, err := read(response)
	if err != nil {
		return Terms{}, err
	}
	t.client, t.ours = true, offered.theirs
	t.Extensions &= offered.Extensions
	if t.ping != offered.ping {
		t.Extensions &^= Ping
	}
	if t.theirs.Report != t.ours.Report || t.theirs.Data != t.ours.Data {
		t.Extensions &^= Feedback
	}
	return t, nil
}
