package main

import (
	"context"
	"fmt"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/identity"
)

const (
	streamEvents = 200
	chunk        = "a few more words of the answer, "
)

func streamChunks(_ context.Context, task *agent.Task) error {
	for range streamEvents {
		if err := task.Stream(chunk); err != nil {
			return err
		}
	}
	return nil
}

// streamEvent times whole tasks, so each event bears its share of the signed
// request and of the receipt.
func streamEvent(s *stage) (c contest, err error) {
	c = contest{batch: 1, units: streamEvents}
	if c.ours, err = streamer(s, identity.Settings{}); err == nil {
		c.baseline, err = streamer(s, identity.Settings{Disabled: true})
	}
	return c, err
}

func streamer(s *stage, settings identity.Settings) (func(int) error, error) {
	from, _, err := s.pair(identity.Config{Settings: settings}, streamChunks)
	return func(int) error {
		heard := 0
		result, err := from.send(s.ctx, requestOf(a2a.SendStreamingMessage, question), func(event a2a.Event) error {
			if event.Artifact != nil {
				heard += len(event.Artifact.Artifact.Parts)
			}
			return nil
		})
		if err == nil && (heard != streamEvents || (result.Receipt == "") != settings.Disabled) {
			return fmt.Errorf("%d of %d events came, and the receipt has %d bytes", heard, streamEvents, len(result.Receipt))
		}
		return err
	}, err
}
