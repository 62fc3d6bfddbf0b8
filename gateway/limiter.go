package gateway

import (
	"math"
	"net/http"
	"time"

	"github.com/maypok86/otter/v2"
	"golang.org/x/time/rate"

	"github.com/trustmesh/trustmesh/internal/taskstore"
)

// limiter gives each user a share of requests, however many credentials they hold.
type limiter struct {
	perMinute, burst int
	users            *otter.Cache[taskstore.Owner, *rate.Limiter]
}

func newLimiter(cfg Config) *limiter {
	return &limiter{cfg.RequestsPerMinute, cfg.Burst, otter.Must(&otter.Options[taskstore.Owner, *rate.Limiter]{MaximumSize: maxLimitedUsers})}
}

// admit counts a request. One that it refuses costs the user nothing.
func (l *limiter) admit(user taskstore.Owner, now time.Time) error {
	bucket, _ := l.users.ComputeIfAbsent(user, func() (*rate.Limiter, bool) {
		return rate.NewLimiter(rate.Limit(l.perMinute)/60, l.burst), false
	})
	if bucket.AllowN(now, 1) {
		return nil
	}
	p := newProblem(http.StatusTooManyRequests, "rate-limited", "too many requests: each user may make %d a minute", l.perMinute)
	p.RetryAfter = max(1, int(math.Ceil((1-bucket.TokensAt(now))/float64(bucket.Limit()))))
	return p
}
