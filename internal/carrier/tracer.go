package carrier

import (
	"sort"
	"time"

	"github.com/quic-go/quic-go/qlog"
	"github.com/quic-go/quic-go/qlogwriter"
)

// tracing is the part of a link that follows quic-go's events.
type tracing struct {
	unread    int   // datagrams in quic-go's receive queue
	lastSent  int64 // packet number
	abandoned int64 // packets up to this one may have been given up without an event
	latestRTT time.Duration
	controls  *controls
	taken     taken
	logged    bool // a qlog file is to show the packets as they came
	steered   int  // the packet size, if we have set it
	wasLifted bool
	aborted   bool
}

type inFlight struct {
	packet int64
	owner  *Datagrams // nil once settled
	id     uint64
	shared bool
}

// tracer feeds a link, and a qlog file if there is one.
type tracer struct {
	link     *link
	file     qlogwriter.Trace
	producer bool
}

// AddProducer is called first by the connection. Later callers, from http3,
// have nothing that the link needs.
func (t *tracer) AddProducer() qlogwriter.Recorder {
	var file qlogwriter.Recorder
	if t.file != nil {
		file = t.file.AddProducer()
	}
	if t.producer {
		return file
	}
	t.producer, t.link.logged = true, file != nil
	return recorder{t.link, file}
}

type recorder struct {
	link *link
	file qlogwriter.Recorder
}

func (r recorder) Close() error {
	if r.file == nil {
		return nil
	}
	return r.file.Close()
}

func (r recorder) RecordEvent(event qlogwriter.Event) {
	if r.file != nil {
		r.file.RecordEvent(event)
	}
	switch event.(type) {
	case qlog.PacketSent, qlog.PacketReceived, qlog.MetricsUpdated, qlog.PacketLost,
		qlog.DatagramDropped, qlog.PTOCountUpdated, qlog.MTUUpdated, qlog.TupleAssigned:
		r.link.mu.Lock()
		r.link.record(event)
		r.link.mu.Unlock()
	}
}

// record handles the events that only the connection's goroutine emits.
func (l *link) record(event qlogwriter.Event) {
	switch e := event.(type) {
	case qlog.PacketSent:
		if e.Header.PacketType == qlog.PacketType1RTT {
			l.packetSent(&e)
		}
	case qlog.PacketReceived:
		if e.Header.PacketType == qlog.PacketType1RTT {
			l.packetReceived(int64(e.Header.PacketNumber), e.Frames)
		}
	case qlog.MetricsUpdated:
		l.metricsUpdated(&e)
	case qlog.PacketLost:
		if e.Header.PacketType == qlog.PacketType1RTT {
			l.packetLost(int64(e.Header.PacketNumber))
		}
	case qlog.DatagramDropped:
		l.datagramDropped(e.Direction)
	case qlog.PTOCountUpdated:
		if e.PTOCount > 0 {
			l.abandoned = l.lastSent + 2 // and the two probes that follow
		}
	case qlog.MTUUpdated:
		l.quicPacketSize = e.Value
	case qlog.TupleAssigned:
		if e.TupleID == "" {
			l.moved()
		}
	}
}

func (l *link) packetSent(e *qlog.PacketSent) {
	l.lastSent = int64(e.Header.PacketNumber)
	// Flags, connection ID, packet number, frame type and AEAD tag.
	l.overhead = 1 + e.Header.DestConnectionID.Len() + 2 + 1 + 16
	shared := false
	for _, f := range e.Frames {
		if _, ok := f.Frame.(*qlog.DatagramFrame); ok && l.handed > 0 {
			o := l.leave()
			l.sent.Push(inFlight{l.lastSent, o.owner, o.id, shared})
			shared = true
		}
	}
	if l.controls == nil {
		l.steer()
	}
	l.holdSize()
	l.refill(true)
}

func (l *link) datagramDropped(direction qlog.Direction) {
	if direction == qlog.DirectionReceiving {
		l.countStray()
	} else if l.handed > 0 {
		o := l.leave()
		o.owner.settle(Fate{ID: o.id, Lost: true})
		l.refill(true)
	}
}

func (l *link) packetReceived(number int64, frames []qlog.Frame) {
	if t := l.taken; t.buffer != nil && t.packet == number {
		l.taken = taken{}
		l.route(t.payload, t.buffer)
		return
	}
	l.openShortcut()
	for _, f := range frames {
		switch f := f.Frame.(type) {
		case *qlog.DatagramFrame:
			l.unread++
		case *qlog.AckFrame:
			l.acked(f)
		}
	}
	if conn := l.conn.Load(); conn != nil {
		l.receive(conn)
	}
}

func (l *link) metricsUpdated(e *qlog.MetricsUpdated) {
	l.window, l.inFlight = e.CongestionWindow, e.BytesInFlight
	l.latestRTT = e.LatestRTT
	l.steerWindow()
	l.offerRoom()
}

func (l *link) acked(ack *qlog.AckFrame) {
	for _, d := range l.streams {
		d.inbox.RTT = l.latestRTT
	}
	ranges, largest := ack.AckRanges, int64(ack.LargestAcked())
	r := len(ranges) - 1 // they descend
	for i := 0; i < l.sent.Len() && l.sent.At(i).packet <= largest; i++ {
		f := l.sent.At(i)
		for int64(ranges[r].Largest) < f.packet {
			r--
		}
		if acked := int64(ranges[r].Smallest) <= f.packet; acked || f.packet <= l.abandoned {
			f.settle(!acked)
		}
	}
	l.trimSent()
}

func (l *link) packetLost(packet int64) {
	i := sort.Search(l.sent.Len(), func(i int) bool { return l.sent.At(i).packet >= packet })
	for ; i < l.sent.Len() && l.sent.At(i).packet == packet; i++ {
		l.sent.At(i).settle(true)
	}
	l.trimSent()
}

func (f *inFlight) settle(lost bool) {
	if f.owner != nil {
		f.owner.settle(Fate{f.id, lost, f.shared})
		f.owner = nil
	}
}

func (l *link) trimSent() {
	for l.sent.Len() > 0 && l.sent.At(0).owner == nil {
		l.sent.Pop()
	}
}

// moved handles a migration, at which quic-go forgets what was in flight and
// starts a new sender and a new MTU search.
func (l *link) moved() {
	l.controls, l.wasLifted, l.largestTaken = nil, false, 0
	l.quicPacketSize = minPacketSize
	for l.sent.Len() > 0 {
		f := l.sent.Pop()
		f.settle(true)
	}
	for _, d := range l.streams {
		d.inbox.Moved = true
		d.ready.Raise()
	}
}

// steer sets the size of the next packet.
func (l *link) steer() {
	conn := l.conn.Load()
	if l.controls == nil && conn != nil && len(l.streams) > 0 && !l.unsteerable.Load() {
		if found, ok := findControls(conn); ok {
			l.controls = &found
		} else {
			l.unsteerable.Store(true)
		}
	}
	if l.controls == nil || l.size == 0 {
		return
	}
	size := max(l.size+l.overhead, minPacketSize)
	if l.waiting.Len() > 0 && l.waiting.At(0).probe {
		size = l.waiting.At(0).size + l.overhead
	}
	l.steered = min(size, maxPacketSize)
	l.holdSize()
}

// holdSize undoes whatever quic-go's own MTU search has done.
func (l *link) holdSize() {
	if l.controls == nil || l.steered == 0 {
		return
	}
	*l.controls.packetSize, *l.controls.lastProbe = int64(l.steered), 0
	if l.controls.maxDatagram.Load() != maxPacketSize {
		l.controls.maxDatagram.Store(maxPacketSize)
	}
}

// steerWindow undoes whatever Reno has just done to a lifted window.
func (l *link) steerWindow() {
	switch {
	case l.controls == nil:
	case l.lifted:
		*l.controls.window, l.window, l.wasLifted = liftedWindow, liftedWindow, true
	case l.wasLifted:
		l.window, l.wasLifted = max(l.inFlight, 10*maxPacketSize), false
		*l.controls.window = int64(l.window)
	}
}
