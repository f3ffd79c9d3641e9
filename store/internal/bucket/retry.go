package bucket

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"
)

const (
	firstPause = 25 * time.Millisecond
	// longestPause bounds how long an outage outlasts its cause.
	longestPause = 4 * time.Second
	// shortestStall gives the last try before patience runs out a fair chance.
	shortestStall = time.Second
	// maxCorrections bounds the changes of key or region in one call, against a server that names a new one each time.
	maxCorrections = 2
)

// retry repeats a try until it is answered or refused, or patience or ctx runs out.
func (c *Client) retry(ctx context.Context, permission string, try func(context.Context) error) error {
	start, corrections := time.Now(), 0
	var last *failure
	for pause := firstPause; ctx.Err() == nil; pause = min(2*pause, longestPause) {
		a := attempt{permission, c.s3.signer.Load().region, c.s3.keys.key()}
		watched, stop := watch(ctx, c.stallLimit(time.Since(start)))
		err := try(watched)
		stalled := errors.Is(context.Cause(watched), errStalled)
		stop()
		if known := answer(err); err == nil || known != nil {
			c.counters.answered()
			return known
		}
		if errors.Is(ctx.Err(), context.Canceled) {
			break
		}
		if stalled || ctx.Err() != nil {
			err = errStalled
		}
		if ctx.Err() == nil || last == nil {
			last = c.s3.explain(err, a)
		}
		if corrections < maxCorrections && c.correct(last, a) {
			corrections++
			continue
		}
		c.counters.failed(last)
		left := c.patience - time.Since(start)
		if errors.Is(last, ErrRefused) || left <= 0 {
			return last
		}
		select {
		case <-time.After(min(pause/2+rand.N(pause/2), left)):
		case <-ctx.Done():
		}
	}
	switch {
	case errors.Is(ctx.Err(), context.Canceled):
		return ctx.Err()
	case last == nil:
		return fmt.Errorf("%w: %w", ErrUnavailable, ctx.Err())
	}
	return fmt.Errorf("%w (%w)", last, ctx.Err())
}

// stallLimit keeps a silent server from outlasting the patience. A request that is tried only once gets the usual time.
func (c *Client) stallLimit(waited time.Duration) time.Duration {
	if c.patience == 0 {
		return c.stall
	}
	return min(c.stall, max(c.patience-waited, shortestStall))
}

// correct reports whether the next try will have a better region or key.
func (c *Client) correct(f *failure, a attempt) bool {
	if f.region != "" && c.s3.region == "" {
		return c.s3.useRegion(f.region) == nil
	}
	return f.badKey && c.s3.keys.renew(a.key)
}
