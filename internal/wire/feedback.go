package wire

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/dunglas/httpsfv"
)

// TimestampMode is the value of enable_timestamp (QUIC timestamps draft §2.1), or 0 if absent.
type TimestampMode uint8

// The bits of a [TimestampMode].
const (
	WantTimestamps TimestampMode = 1
	SendTimestamps TimestampMode = 2
)

const (
	keyReport           = "report"
	keyData             = "data"
	keyTimestamps       = "enable_timestamp"
	keyAckDelayExponent = "ack_delay_exponent"
	keyMaxTimes         = "max_receive_timestamps_per_ack"
	keyTimesExponent    = "receive_timestamps_exponent"

	defaultAckDelayExponent = 3 // RFC 9000 §18.2
	maxExponent             = 20
)

// Feedback is the Tunnelctl-Feedback field: two context IDs, and what the two
// QUIC timestamp drafts would put in transport parameters.
type Feedback struct {
	Report, Data              uint64 // chosen by the client, repeated by the proxy
	Timestamps                TimestampMode
	AckDelayExponent          uint8  // of the frames that this field's sender sends
	MaxReceiveTimestamps      uint64 // in each frame that it receives
	ReceiveTimestampsExponent uint8  // of the frames that it receives
}

// SetFeedback sets Tunnelctl-Feedback.
func SetFeedback(h http.Header, f Feedback) {
	dict := httpsfv.NewDictionary()
	add := func(key string, value uint64) { dict.Add(key, httpsfv.NewItem(int64(min(value, maxInteger)))) }
	add(keyReport, f.Report)
	add(keyData, f.Data)
	if f.Timestamps != 0 {
		add(keyTimestamps, uint64(f.Timestamps))
	}
	add(keyAckDelayExponent, uint64(f.AckDelayExponent))
	add(keyMaxTimes, f.MaxReceiveTimestamps)
	add(keyTimesExponent, uint64(f.ReceiveTimestampsExponent))
	setField(h, HeaderFeedback, dict)
}

// ParseFeedback reads Tunnelctl-Feedback; ok is false if there is none. Unknown keys are ignored.
func ParseFeedback(h http.Header) (f Feedback, ok bool, err error) {
	if len(h.Values(HeaderFeedback)) == 0 {
		return Feedback{}, false, nil
	}
	dict, err := parseField(h, HeaderFeedback, httpsfv.UnmarshalDictionary)
	if err != nil {
		return Feedback{}, false, malformed(HeaderFeedback, err)
	}
	integer := func(key string, absent, lowest, highest int64) uint64 {
		member, present := dict.Get(key)
		if !present {
			return uint64(absent)
		}
		item, _ := member.(httpsfv.Item)
		value, isInteger := item.Value.(int64)
		if !isInteger || value < lowest || value > highest {
			err = fmt.Errorf("%s is not an integer from %d to %d", key, lowest, highest)
		}
		return uint64(value)
	}
	f = Feedback{
		Report:                    integer(keyReport, 0, 0, maxInteger),
		Data:                      integer(keyData, 0, 0, maxInteger),
		Timestamps:                TimestampMode(integer(keyTimestamps, 0, 1, 3)),
		AckDelayExponent:          uint8(integer(keyAckDelayExponent, defaultAckDelayExponent, 0, maxExponent)),
		MaxReceiveTimestamps:      integer(keyMaxTimes, 0, 0, maxInteger),
		ReceiveTimestampsExponent: uint8(integer(keyTimesExponent, 0, 0, maxExponent)),
	}
	if err == nil && (!clientContext(f.Report) || !clientContext(f.Data) || f.Report == f.Data) {
		err = errors.New("report and data are not two different even, non-zero context IDs")
	}
	if err != nil {
		return Feedback{}, false, malformed(HeaderFeedback, err)
	}
	return f, true, nil
}
