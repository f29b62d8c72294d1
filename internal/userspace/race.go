package userspace

import (
	"context"
	"time"
)

// race tries the candidates in turn, each after delay or a failure, and returns
// the first success, or else every failure as it came. A success that comes
// too late is given to discard.
func race[In, Out any](ctx context.Context, candidates []In, delay time.Duration,
	try func(context.Context, In) (Out, error), discard func(Out),
) (winner Out, failures []error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type result struct {
		out Out
		err error
	}
	results, over := make(chan result), make(chan struct{})
	defer close(over)
	for running := 0; len(candidates) > 0 || running > 0; {
		var next <-chan time.Time
		if len(candidates) > 0 {
			go func(in In) {
				out, err := try(ctx, in)
				select {
				case results <- result{out, err}:
				case <-over:
					if err == nil {
						discard(out)
					}
				}
			}(candidates[0])
			candidates, running, next = candidates[1:], running+1, time.After(delay)
		}
		select {
		case r := <-results:
			if r.err == nil {
				return r.out, nil
			}
			running, failures = running-1, append(failures, r.err)
		case <-next:
		}
	}
	return winner, failures
}
