package main

import (
	"fmt"
	"slices"
	"time"

	"github.com/tunnelctl/tunnelctl/bench/internal/rig"
	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
)

const (
	ms = time.Millisecond

	fastRuns = 5
	slowRuns = 3
)

var (
	oneCubic  = tcp{1, nslab.Cubic}
	oneBBR    = tcp{1, nslab.BBR}
	fourCubic = tcp{4, nslab.Cubic}

	fastTiming = timing{time.Second, 5 * time.Second}
	slowTiming = timing{5 * time.Second, 10 * time.Second}

	bloated = link(20, 20*ms, 20*ms, netlab.Shape{Queue: 500 * ms})
)

func lossy(loss float64) rig.Layout { return link(50, 10*ms, 90*ms, netlab.Shape{Loss: loss}) }

func allRows() []row {
	return slices.Concat(fastRows(), badRows(), studyRows(), hostRows(), scaleRows())
}

func (r row) beside(peers ...string) row {
	r.peers = append(slices.Clone(r.peers), peers...)
	return r
}

func (r row) lasting(d time.Duration) row {
	r.timing.duration = d
	return r
}

// fastLink is a row of five runs each way, beside wireguard-go.
func fastLink(name, title string, l rig.Layout, w workload, figures ...figure) row {
	return row{name: name, group: "fast", title: title, peers: []string{wg}, timing: fastTiming, tests: []test{
		{setup: setup{l, w, down}, runs: fastRuns, figures: figures},
		{setup: setup{l, w, up}, runs: fastRuns, figures: figures},
	}}
}

// badLink is a row of three downloads and one upload, beside wireguard-go.
func badLink(name, title string, l rig.Layout, w workload, figures ...figure) row {
	return row{name: name, group: "bad", title: title, peers: []string{wg}, timing: slowTiming, tests: []test{
		{setup: setup{l, w, down}, runs: slowRuns, figures: figures},
		{setup: setup{l, w, up}, runs: 1, figures: figures},
	}}
}

func single(l rig.Layout, w workload, runs int, figures ...figure) []test {
	return []test{{setup: setup{l, w, either}, runs: runs, figures: figures}}
}

func fastRows() []row {
	veth, oneFlow := rig.Layout{}, bulk{tcp: oneCubic}
	inUserspace := fastLink("userspace", "veth; one flow, with no kernel device at either end", veth, oneFlow, want(goodput, atLeast(0.8).times(netstack)))
	inUserspace.subject, inUserspace.peers = userspace, []string{netstack}
	overTCP := fastLink("http2", "veth; one CUBIC flow over HTTP/2, beside HTTP/3", veth, oneFlow, want(goodput))
	overTCP.subject, overTCP.peers = "h2", []string{tunnelctl}
	return []row{
		fastLink("clean", "veth; one CUBIC flow", veth, oneFlow,
			want(goodput, atLeast(0.8).times(wg)), want(goodput, atLeast(1.25).times(wg))).beside(plain),
		fastLink("cpu", "veth; one CUBIC flow", veth, oneFlow, want(cpuPerGB, atMost(0.85).times(wg))).beside(plain),
		fastLink("memory", "veth; one CUBIC flow", veth, oneFlow, want(clientPeak, atMost(0.4).times(wg))).beside(plain),
		fastLink("flows", "veth; eight CUBIC flows", veth, bulk{tcp: tcp{8, nslab.Cubic}}, want(goodput, atLeast(1.1).times(wg))),
		fastLink("clients", "veth; eight clients with one CUBIC flow each", rig.Layout{Clients: 8}, oneFlow, want(goodput, atLeast(1.1).times(wg))),
		fastLink("packets", "veth; a flood of 64-byte UDP payloads", veth, flood{size: 64}, want(packetRate, atLeast(1).times(wg))),
		{
			name: "ping", group: "fast", title: "veth; ten pings a second and no load", peers: []string{wg}, timing: fastTiming,
			tests: single(veth, quietPing{}, fastRuns, want(pingMedian, atMost(1.2).times(wg))),
		},
		inUserspace, overTCP,
	}
}

func badRows() []row {
	on := func(name string, l rig.Layout, w workload, figures ...figure) row {
		return badLink(name, fmt.Sprintf("%s; %v", describe(l), w), l, w, figures...)
	}
	cubic, bbr := bulk{tcp: oneCubic}, bulk{tcp: oneBBR}
	near := func(s netlab.Shape) rig.Layout { return link(50, 10*ms, 40*ms, s) }
	shallow := []figure{want(goodput, atLeast(35)), want(bottleneckLoss, under(3))}
	likeWG := want(goodput, atLeast(0.9).times(wg))
	shared, fair := link(50, 20*ms, 0, netlab.Shape{}), []figure{want(ownShare, atLeast(25)), want(rivalShare, atLeast(25))}
	shared.Clients = 2
	far := link(50, 30*ms, 2*ms, netlab.Shape{Loss: 0.01})
	return []row{
		on("loss-cubic", lossy(0.02), cubic, want(goodput, atLeast(36), atLeast(20).times(wg))).beside(plain),
		on("loss-bbr", lossy(0.02), bbr, likeWG).beside(plain),
		on("fetch", lossy(0.02), fetches{size: 100_000}, want(fetchP95, atMost(0.6).times(wg)), want(fetchMedian)).lasting(30 * time.Second),
		on("loss-5", lossy(0.05), cubic, want(goodput, atLeast(30))),
		on("loss-burst", link(50, 10*ms, 90*ms, netlab.Shape{Loss: 0.02, Burst: 5}), cubic, want(goodput, atLeast(30))),
		on("bloat", bloated, bulk{tcp: fourCubic, ping: true}, want(pingRise, atMost(20)), want(goodput, atLeast(0.85).times(wg)), want(pingLoss)),
		on("steps", link(50, 20*ms, 20*ms, netlab.Shape{Queue: 500 * ms}), steps{oneCubic, 10},
			want(drainTime, atMost(2)), want(riseTime, atMost(4)), want(lowGoodput), want(lowQueueP95)).lasting(6 * time.Second),
		on("shallow", near(netlab.Shape{Queue: 5 * ms}), cubic, shallow...),
		on("policer", near(netlab.Shape{Policer: 64_000}), cubic, shallow...),
		on("wifi", near(netlab.Shape{Batch: 10 * ms}), cubic, want(goodput, atLeast(37))),
		on("share-cubic", shared, sharing{oneCubic, true}, fair...),
		on("share-tunnel", shared, sharing{oneCubic, false}, fair...),
		on("long-fat", link(200, 40*ms, 40*ms, netlab.Shape{}), cubic, likeWG),
		on("far-cubic", far, cubic, likeWG).beside("retx-min-1"),
		on("far-bbr", far, bbr, likeWG).beside("retx-min-1"),
	}
}

// studyRows have no targets. They show what each mechanism adds, and draw the plots.
func studyRows() []row {
	study := func(name, title string, tests ...test) row {
		return row{name: name, group: "study", title: title, peers: []string{wg}, timing: slowTiming, tests: tests}
	}
	onLoss := test{setup: setup{lossy(0.02), bulk{tcp: oneCubic}, down}, runs: slowRuns, figures: []figure{want(goodput)}}
	onBloat := test{setup: setup{bloated, bulk{tcp: fourCubic, ping: true}, down}, runs: slowRuns, figures: []figure{want(pingRise), want(goodput)}}
	title := func(t test) string { return fmt.Sprintf("%s; %v", describe(t.layout), t.workload) }

	lossPlot := study("plot-loss", describe(lossy(0))+"; one flow at each loss")
	lossPlot.chart = chartLoss
	for _, flow := range []tcp{oneCubic, oneBBR} {
		for _, loss := range []float64{0, 0.005, 0.01, 0.02, 0.05, 0.1} {
			lossPlot.tests = append(lossPlot.tests, test{
				setup: setup{lossy(loss), bulk{tcp: flow}, down}, label: fmt.Sprintf("%s %g%%", flow.congestion, 100*loss), runs: 1, figures: onLoss.figures,
			})
		}
	}
	once := onBloat
	once.runs = 1
	latencyPlot := study("plot-latency", title(once), once)
	latencyPlot.chart = chartLatency
	return []row{
		study("ablate-loss", title(onLoss), onLoss).beside(ablations...),
		study("ablate-bloat", title(onBloat), onBloat).beside(ablations...),
		lossPlot, latencyPlot,
	}
}

func hostRows() []row {
	start := row{name: "start", group: "host", title: "from running `up` to the first answered ping"}
	for _, rtt := range []time.Duration{20 * ms, 100 * ms} {
		start.tests = append(start.tests, test{
			setup: setup{rig.Layout{RTT1: rtt}, startup{}, either}, label: fmt.Sprint("RTT ", rtt), runs: fastRuns,
			figures: []figure{want(firstPacket, atMost(millis(3*rtt+150*ms)))},
		})
	}
	return []row{
		start,
		{
			name: "idle", group: "host", title: "a tunnel with no traffic", peers: []string{wg}, timing: timing{time.Minute, time.Minute},
			tests: single(rig.Layout{RTT1: 10 * ms}, idle{}, fastRuns,
				want(clientCPU, under(0.5)), want(proxyCPU, under(0.5)), want(idleUp, atMost(1)), want(idleDown, atMost(1))),
		},
		{
			name: "routes", group: "host", title: "an idle tunnel beside 100,000 routes, with 1,000 changes a second", peers: []string{wg},
			timing: slowTiming, tests: single(rig.Layout{}, churn{routes: 100_000, perSecond: 1000}, 1, want(clientCPU, under(2)), want(routeChanges)),
		},
	}
}

func scaleRows() []row {
	const few, many = 100, 1000
	return []row{
		{
			name: "crowd", group: "scale", title: "100 and then 1,000 clients on one proxy, each with two pings a second", timing: slowTiming,
			tests: single(rig.Layout{}, crowd{few, many}, 1,
				want(tunnelsLost, atMost(0)), want(unanswered, under(1)), want(overhead), want(memoryEach(few), atMost(300)), want(memoryEach(many), atMost(300)),
				want(cpuWith(few)), want(cpuWith(many)), want(memoryGrowth, atMost(many/few)), want(cpuGrowth, atMost(many/few))),
		},
		{
			name: "neighbours", group: "scale", title: "a normal client beside ones that flood, never read, send bad capsules and lie",
			timing: timing{5 * time.Second, 30 * time.Second},
			tests: single(rig.Layout{Clients: 2}, neighbours{}, 1,
				want(tunnelsLost, atMost(0)), want(pingP95, under(20)), want(pingLoss), want(proxyPeak), want(lateGrowth, atMost(1.2)),
				want(mockTunnels), want(mockPackets)),
		},
		{
			name: "soak", group: "scale", title: "a hashed stream through loss, outages, MTU changes, new addresses and proxy restarts",
			timing: timing{15 * time.Second, 10 * time.Minute},
			tests: single(link(50, 10*ms, 40*ms, netlab.Shape{}), soak{}, 1, slices.Concat(
				[]figure{want(streamed), want(undelivered, atMost(0)), want(faultCount)}, leakFigures("client"), leakFigures("proxy"))...),
		},
	}
}

// leakFigures allow memory some slack, since a collected heap has no one size.
func leakFigures(end string) []figure {
	return []figure{want(memoryChange(end), atMost(1.25)), want(goroutineChange(end), atMost(0)), want(descriptorChange(end), atMost(0))}
}
