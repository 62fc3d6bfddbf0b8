package scale_test

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
)

const callsAtOnce = 16

// client is the administrator at one gateway.
type client struct {
	url, key string
	http     *http.Client
}

func newClient(tb testing.TB, url, key string) client {
	c := client{url, key, &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: callsAtOnce}}}
	tb.Cleanup(c.http.CloseIdleConnections)
	return c
}

// ask wants an agent to echo its own id.
func (c client) ask(ctx context.Context, id string) error {
	agent := a2ahttp.ForGateway(c.url, id, c.key)
	agent.HTTP = c.http
	task, err := agent.Task(ctx, a2ahttp.NewSend(a2a.SendMessage, id), nil)
	if err != nil {
		return fmt.Errorf("asking %s: %w", id, err)
	}
	if task.Status.State != a2a.StateCompleted || task.Text() != id {
		return fmt.Errorf("the task of %s is %s with %q: %s", id, task.Status.State, task.Text(), task.Status.Message.Text())
	}
	return nil
}

func (c client) revoke(ctx context.Context, kind, name string) error {
	body := strings.NewReader(fmt.Sprintf(`{"kind":%q,"name":%q}`, kind, name))
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, c.url+"/api/v1/platform/revocations", body)
	if err != nil {
		return err
	}
	request.Header = http.Header{"Authorization": {"Bearer " + c.key}, "Content-Type": {"application/json"}}
	response, err := c.http.Do(request)
	if err != nil {
		return err
	}
	if response.StatusCode != http.StatusOK {
		err = fmt.Errorf("revoking %s gave %s", name, response.Status)
	}
	_ = response.Body.Close() // The status says it all.
	return err
}
