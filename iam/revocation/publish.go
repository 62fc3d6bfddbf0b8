package revocation

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/revwire"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// wholeList is a version, cut into parts. Keeping it makes a sync cheap, and lets
// a reader complete one sending with parts of the next.
type wholeList struct {
	version   int64
	partBytes int
	bodies    [][]byte
}

func (a *Authority) start(ctx context.Context) error {
	ns, self, conn := a.member.Namespace(), a.member.Component(), a.member.Conn()
	onSync := func(m broker.Message) {
		a.audience.note(m)
		a.asked.Raise()
	}
	unsubscribe, err := broker.SubscribeAll(ctx, conn,
		broker.Subscription{Filter: ns.Sync(self).Filter(), Handler: onSync},
		broker.Subscription{Filter: ns.SyncAll(self.Type()).Filter(), Handler: onSync},
		broker.Subscription{Filter: ns.Revocations(self).Filter(), Handler: func(m broker.Message) {
			waiter, _ := a.echoes.Load(m.Properties.Get(revwire.PropSignature))
			if echo, ok := waiter.(routines.Signal); ok {
				echo.Raise()
			}
		}})
	if err != nil {
		return err
	}
	unwatch := conn.Watch(func(e broker.Event) {
		switch {
		case e.Kind != broker.PublishDenied:
			a.audience.wasAway.Store(true)
			a.asked.Raise()
		case e.Topic == ns.RevocationsAside(self):
			a.member.Logger().Warn("every sync now sends the revocation list to everyone: let this login publish to the topic aside, and restart it", zap.Stringer("topic", e.Topic))
			a.audience.asideDenied.Store(true)
			a.repair()
		case e.Topic == ns.Revocations(self):
			a.member.Logger().Error("the broker refused the revocation list: let this login publish to its topic", zap.Stringer("topic", e.Topic))
		}
	})
	a.undo = func() { unwatch(); unsubscribe() }
	if err := a.publishWhole(ctx, ns.Revocations(self), ""); err != nil && !errors.Is(err, broker.ErrDisconnected) {
		return err
	}
	a.group.Go(a.run)
	return nil
}

func (a *Authority) run(ctx context.Context) {
	settings := a.member.Settings()
	heartbeat := time.NewTicker(min(settings.CardInterval, settings.RevocationsMaxAge/4))
	defer heartbeat.Stop()
	// While cooling, asks wait in the signal, so the last one is never lost.
	asked, cooled := a.asked, (<-chan time.Time)(nil)
	for {
		var err error
		select {
		case <-ctx.Done():
			return
		case <-cooled:
			asked, cooled = a.asked, nil
		case <-asked:
			err = a.answer(ctx)
			asked, cooled = nil, time.After(syncCooldown)
		case <-heartbeat.C:
			if err = a.publishHeartbeat(ctx, false); a.audience.plainAsk.Load() {
				a.asked.Raise()
			}
		}
		if err != nil && !errors.Is(err, broker.ErrDisconnected) && ctx.Err() == nil {
			a.member.Logger().Error("could not publish the revocation list", zap.Error(err))
		}
	}
}

// publishHeartbeat asks the database, since another replica may have made a change.
func (a *Authority) publishHeartbeat(ctx context.Context, answer bool) error {
	ctx, cancel := context.WithTimeout(ctx, publishTimeout)
	defer cancel()
	a.publishing.Lock()
	defer a.publishing.Unlock()
	version, err := a.store.version(ctx)
	if err != nil {
		return err
	}
	return a.publishVersion(ctx, a.member.Namespace().Revocations(a.member.Component()), version, answer)
}

func (a *Authority) publishVersion(ctx context.Context, topic broker.Topic, version int64, answer bool) error {
	m, err := a.seal(revwire.Update{Version: version, Since: version, Answer: answer})
	if m.Topic = topic; err != nil {
		return err
	}
	return a.member.Conn().Publish(ctx, m)
}

// publishWhole sends only the version if that is the list which its readers hold.
func (a *Authority) publishWhole(ctx context.Context, topic broker.Topic, held string) error {
	ctx, cancel := context.WithTimeout(ctx, publishTimeout)
	defer cancel()
	a.publishing.Lock()
	defer a.publishing.Unlock()
	version, err := a.store.version(ctx)
	if err == nil && held == revwire.Name(a.member.Component().ID(), version) {
		return a.publishVersion(ctx, topic, version, true)
	}
	if partBytes := min(a.member.Conn().MaxMessageBytes(), maxPartBytes) - partMargin; err == nil && (version != a.whole.version || partBytes != a.whole.partBytes) {
		a.whole, err = a.cut(ctx, partBytes)
	}
	if err != nil {
		return err
	}
	for _, body := range a.whole.bodies {
		m, err := a.sign(body)
		if m.Topic = topic; err == nil {
			err = a.member.Conn().Publish(ctx, m)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (a *Authority) cut(ctx context.Context, partBytes int) (wholeList, error) {
	version, entries, err := a.store.all(ctx, a.member.Now())
	if err != nil {
		return wholeList{}, err
	}
	groups, size := [][]json.RawMessage{{}}, 0
	for _, entry := range entries {
		if size += len(entry) + 1; size > partBytes {
			groups, size = append(groups, nil), len(entry)+1
		}
		groups[len(groups)-1] = append(groups[len(groups)-1], entry)
	}
	whole, u := wholeList{version, partBytes, make([][]byte, len(groups))}, revwire.Update{Version: version, List: rand.Text(), Parts: len(groups)}
	for i, group := range groups {
		u.Part = i + 1
		if u.Revocations, err = strictjson.Marshal(group); err == nil {
			whole.bodies[i], err = strictjson.Marshal(u)
		}
		if err != nil {
			return wholeList{}, err
		}
	}
	return whole, nil
}

func (a *Authority) seal(u revwire.Update) (broker.Message, error) {
	body, err := strictjson.Marshal(u)
	if err != nil {
		return broker.Message{}, err
	}
	return a.sign(body)
}

func (a *Authority) sign(body []byte) (broker.Message, error) {
	signature, err := a.member.SignData(revwire.Purpose, body)
	return broker.Message{
		Topic: a.member.Namespace().Revocations(a.member.Component()), Properties: broker.Properties{{Name: revwire.PropSignature, Value: signature}}, Body: body,
	}, err
}
