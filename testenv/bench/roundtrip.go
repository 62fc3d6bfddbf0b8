package main

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/golang-jwt/jwt/v5"
	natsio "github.com/nats-io/nats.go"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/trustcard"
)

const (
	answer = "The last invoice is number 4410, and it is paid."
	// patience only ends a run that has hung.
	patience = time.Minute
)

func reply(_ context.Context, task *agent.Task) error { return task.Reply(answer) }

// ask sends the question, and wants the answer under a receipt.
func (g *sender) ask(ctx context.Context) error {
	result, err := g.send(ctx, requestOf(a2a.SendMessage, question), nil)
	if err == nil && result.Receipt == "" {
		return errors.New("the answer has no receipt")
	} else if err != nil {
		return err
	}
	return wantAnswer(result.Task)
}

func wantAnswer(task *a2a.Task) error {
	if task.Status.State != a2a.StateCompleted || task.Text() != answer {
		return fmt.Errorf("the task is %s, with %.200q", task.Status.State, task.Text())
	}
	return nil
}

func taskRoundTrip(s *stage) (contest, error) { return roundTrip(s, false) }

func taskWithPing(s *stage) (contest, error) { return roundTrip(s, true) }

func roundTrip(s *stage, pings bool) (contest, error) {
	from, b, err := s.pair(identity.Config{}, reply)
	if err != nil {
		return contest{}, err
	}
	from.pings = pings
	bare, err := bareRequest(s, b)
	return contest{batch: 1, ours: func(int) error { return from.ask(s.ctx) }, baseline: bare}, err
}

// bareRequest is the least that carries a user over the same server: one side
// signs the user's claims into a header and the other parses them. The body is
// neither written nor read, and nothing vouches for the answer.
func bareRequest(s *stage, b *brokertest.Broker) (func(int) error, error) {
	const subject = "bare"
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	var ends [2]*natsio.Conn
	for i := range ends {
		conn, err := natsio.Connect(b.URL, natsio.UserInfo(brokertest.Tap, b.Password))
		if err != nil {
			return nil, err
		}
		s.onClose(conn.Close)
		ends[i] = conn
	}
	client, server := ends[0], ends[1]
	_, err := server.Subscribe(subject, func(m *natsio.Msg) {
		text := answer
		if err := wantUser(golangJWT(m.Header.Get(tokenProperty), &key.PublicKey)); err != nil {
			text = err.Error()
		}
		_ = m.Respond([]byte(text)) // The client reports a lost answer.
	})
	if err != nil {
		return nil, err
	}
	body := bodyOf(trustcard.NewTaskID(), question)
	return func(int) error {
		now := time.Now()
		token, err := jwt.NewWithClaims(jwt.SigningMethodES256, jwt.MapClaims{
			"iss": "web", "sub": user.Subject, "iat": now.Unix(), "exp": now.Add(time.Hour).Unix(), "task_id": trustcard.NewTaskID().String(),
			"name": user.Name, "email": user.Email, "roles": user.Roles, "scopes": user.Scopes,
		}).SignedString(key)
		if err != nil {
			return err
		}
		response, err := client.RequestMsg(&natsio.Msg{Subject: subject, Data: body, Header: natsio.Header{tokenProperty: {token}}}, patience)
		if err == nil && string(response.Data) != answer {
			return errors.New(string(response.Data))
		}
		return err
	}, server.Flush()
}
