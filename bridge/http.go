package bridge

import (
	"net/http"

	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/bridge/internal/p2p"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
)

// HTTP returns a client whose requests go to services as the task's user. A URL
// is type://name/path, as in inference://llama/v1/chat/completions. Replies
// stream, and redirects are not followed.
func (c *Client) HTTP(task *agent.Task) *http.Client {
	return &http.Client{Transport: asTask{c, task}, CheckRedirect: a2ahttp.NoRedirects}
}

// Proxy returns a handler that serves /{type}/{name}/… as the task's user. It
// asks for no credential, so whoever can reach it acts as that user.
func (c *Client) Proxy(task *agent.Task) http.Handler { return asTask{c, task} }

type asTask struct {
	client *Client
	task   *agent.Task
}

func (t asTask) RoundTrip(r *http.Request) (*http.Response, error) {
	ctx, release := within(r.Context(), t.task)
	call, err := t.client.call(ctx, t.task, policy.Service{Type: r.URL.Scheme, Name: r.URL.Host})
	if err != nil {
		release()
		if r.Body != nil {
			_ = r.Body.Close() // A round tripper must, and nothing was read.
		}
		return nil, err
	}
	response, err := t.client.peer.Transport(call).RoundTrip(r.WithContext(ctx))
	if err != nil {
		release()
		return nil, err
	}
	response.Body = p2p.OnClose(response.Body, release)
	return response, nil
}

func (t asTask) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s, rest, err := p2p.SplitPath(r.URL.EscapedPath())
	if err != nil {
		http.Error(w, "use …/{type}/{name}/…: "+err.Error(), http.StatusBadRequest)
		return
	}
	ctx, release := within(r.Context(), t.task)
	defer release()
	call, err := t.client.call(ctx, t.task, s)
	if err != nil {
		p2p.WriteError(w, err)
		return
	}
	t.client.peer.Proxy(w, r.WithContext(ctx), call, rest)
}
