package revocation

import (
	"sync/atomic"

	"golang.org/x/time/rate"

	"github.com/trustmesh/trustmesh/broker"
)

// audience is who needs the next whole list.
type audience struct {
	// everyone is set when a change may not have reached the broker.
	everyone atomic.Bool
	// plainAsk is set while someone waits who may not know the topic aside.
	plainAsk    atomic.Bool
	asideDenied atomic.Bool
	broadcasts  *rate.Limiter
}

// repair has the whole list sent to everyone.
func (a *Authority) repair() {
	a.audience.everyone.Store(true)
	a.asked.Raise()
}

// answerTopic spares a large mesh the list that only a few have asked for. A
// plain request that is over the limit stays noted, for a heartbeat to take up.
func (a *Authority) answerTopic() broker.Topic {
	ns, self, to := a.member.Namespace(), a.member.Component(), &a.audience
	if to.everyone.Swap(false) || !a.member.Registry().Crowded() || to.asideDenied.Load() || to.plainAsk.Load() && to.broadcasts.Allow() {
		to.plainAsk.Store(false)
		return ns.Revocations(self)
	}
	return ns.RevocationsAside(self)
}
