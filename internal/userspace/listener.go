package userspace

import (
	"context"
	"net"
	"sync"
)

// limitedListener bounds its open connections, and resets them when ctx ends.
// Unlike those of netutil.LimitListener, they can still be half closed.
type limitedListener struct {
	*net.TCPListener
	slots chan struct{}
	ctx   context.Context
}

func (l *limitedListener) Accept() (net.Conn, error) {
	select {
	case l.slots <- struct{}{}:
	case <-l.ctx.Done():
		return nil, net.ErrClosed
	}
	tcp, err := l.AcceptTCP()
	if err != nil {
		<-l.slots
		return nil, err
	}
	stop := context.AfterFunc(l.ctx, func() { reset(tcp) })
	return &limitedConn{tcp, sync.OnceFunc(func() { stop(); <-l.slots })}, nil
}

type limitedConn struct {
	*net.TCPConn
	release func()
}

func (c *limitedConn) Close() error {
	c.release()
	return c.TCPConn.Close()
}
