package timestamp

import (
	"encoding/binary"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/netlab"
)

const (
	ms       = time.Millisecond
	mbit     = netlab.Mbit
	simTick  = 250 * time.Microsecond
	simBytes = 1480
)

// A sim runs senders through one emulated bottleneck, in steps of virtual time.
// Feedback returns beside it, after the flow's delay.
type sim struct {
	link   *netlab.Link
	shape  netlab.Shape
	start  time.Time
	now    time.Duration
	rand   *rand.Rand
	flows  []*flow
	queues []time.Duration // one sample each tick
}

// A flow is a Controller, or else CUBIC, with its receiver.
type flow struct {
	*Controller
	cubic
	demand     float64                           // bits per second; 0 is without end
	back       time.Duration                     // the delay of feedback
	clock      func(time.Duration) time.Duration // the receiver's
	reportLoss float64
	paused     bool

	sent      []Sent
	credit    float64
	settled   int
	acks      []ack
	unread    []ack // acknowledged, and waiting for a report
	reportAt  time.Duration
	delivered int
}

type ack struct {
	seq              int
	arrived, heardAt time.Duration
}

// cubic is RFC 9438, without pacing.
type cubic struct {
	cwnd, top, reno float64
	epoch           time.Duration
	recovery        int
}

func newSim(shape netlab.Shape) *sim {
	s := &sim{rand: rand.New(rand.NewPCG(1, 2)), shape: shape, now: time.Second}
	s.link = netlab.NewLink(netlab.Config{Up: shape, Seed: 1}, func() {})
	s.start = time.Now().Add(time.Hour) // so that the link's own clock never matters
	return s
}

func (s *sim) reshape(change func(*netlab.Shape)) {
	change(&s.shape)
	s.link.Reshape(s.start.Add(s.now), netlab.Up, s.shape)
}

func (s *sim) add() *flow {
	f := s.addCubic()
	f.Controller = NewController(2*s.shape.Delay, 0)
	return f
}

func (s *sim) addCubic() *flow {
	f := &flow{back: s.shape.Delay, cubic: cubic{cwnd: 10}}
	f.clock = func(t time.Duration) time.Duration { return t + 7*time.Hour }
	s.flows = append(s.flows, f)
	return f
}

// A result describes one run of a sim.
type result struct {
	mbit     []float64     // of each flow
	queue    time.Duration // the 95th percentile
	overflow float64       // the share of packets lost at the bottleneck
}

func (s *sim) run(length time.Duration) (r result) {
	before := s.link.Stats(netlab.Up)
	s.queues = s.queues[:0]
	for _, f := range s.flows {
		f.delivered = 0
	}
	for end := s.now + length; s.now < end; s.now += simTick {
		for i, f := range s.flows {
			s.hear(f)
			s.send(byte(i), f)
		}
		s.deliver()
	}
	for _, f := range s.flows {
		r.mbit = append(r.mbit, float64(f.delivered)*simBytes*8/length.Seconds()/mbit)
	}
	if slices.Sort(s.queues); len(s.queues) > 0 {
		r.queue = s.queues[len(s.queues)*95/100]
	}
	after := s.link.Stats(netlab.Up)
	r.overflow = float64(after.QueueDrops+after.Policed-before.QueueDrops-before.Policed) / float64(after.Offered-before.Offered)
	return r
}

func (s *sim) send(id byte, f *flow) {
	f.credit = min(f.credit+f.demand/8*simTick.Seconds(), 1000*simBytes)
	for !f.paused && (f.demand == 0 || f.credit >= simBytes) {
		sent := Sent{at: s.now}
		if f.Controller != nil {
			if at, ok := f.Next(s.now); !ok || at > s.now {
				return
			}
			sent = f.Send(s.now, simBytes)
		} else if float64(len(f.sent)-f.settled) >= f.cwnd {
			return
		}
		var pkt [simBytes]byte
		pkt[1] = id
		binary.BigEndian.PutUint32(pkt[2:], uint32(len(f.sent)))
		s.link.Offer(s.start.Add(s.now), netlab.Up, netlab.IPPacket(pkt[:]))
		f.sent, f.credit = append(f.sent, sent), f.credit-simBytes
	}
	if f.Controller != nil {
		f.Idle()
	}
}

func (s *sim) deliver() {
	for {
		p, _ := s.link.Take(s.start.Add(s.now), netlab.Up)
		if p == nil {
			return
		}
		f, seq := s.flows[p.Data[1]], int(binary.BigEndian.Uint32(p.Data[2:]))
		p.Release()
		f.delivered++
		f.acks = append(f.acks, ack{seq, s.now, s.now + f.back})
		s.queues = append(s.queues, s.now-f.sent[seq].at-s.shape.Delay)
	}
}

func (s *sim) hear(f *flow) {
	for len(f.acks) > 0 && f.acks[0].heardAt <= s.now {
		a := f.acks[0]
		for f.acks = f.acks[1:]; f.settled <= a.seq; f.settled++ {
			s.settle(f, f.settled != a.seq)
		}
		if f.Controller != nil {
			f.RTT(s.now - f.sent[a.seq].at)
			f.Expect(s.now)
			f.unread = append(f.unread, a)
		}
	}
	// A probe timeout gives up on a whole flight.
	for f.settled < len(f.sent) && len(f.acks) == 0 && s.now-f.sent[f.settled].at > 3*time.Second {
		s.settle(f, true)
		f.settled++
	}
	if s.now < f.reportAt {
		return
	}
	if f.reportAt = s.now + 5*ms; s.rand.Float64() >= f.reportLoss {
		for _, a := range f.unread {
			f.Arrived(s.now, f.sent[a.seq], f.clock(a.arrived))
		}
	}
	f.unread = f.unread[:0]
}

func (s *sim) settle(f *flow, lost bool) {
	switch {
	case f.Controller != nil:
		f.Settle(s.now, f.sent[f.settled], lost)
	case lost && f.settled >= f.recovery:
		f.top, f.cwnd, f.epoch, f.recovery = f.cwnd, max(0.7*f.cwnd, 2), s.now, len(f.sent)
		f.reno = f.cwnd
	case lost:
	case f.top == 0:
		f.cwnd++
	default:
		t := (s.now - f.epoch).Seconds() - math.Cbrt(f.top*0.3/0.4)
		f.reno += 0.53 / f.cwnd
		f.cwnd = max(f.cwnd+min(max(0.4*t*t*t+f.top-f.cwnd, 0)/f.cwnd, 0.5), f.reno)
	}
}
