package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/printable"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/internal/weburl"
)

const (
	apiKeyVariable = "TRUSTMESH_API_KEY" //nolint:gosec // It is a name.

	manageTimeout   = 30 * time.Second
	maxAnswerBytes  = 64 << 20
	maxRefusalBytes = 500
)

// gatewayFlags are the flags of every command that goes through a gateway.
type gatewayFlags struct {
	gateway string
	asJSON  bool
}

func (g *gatewayFlags) register(cmd *cobra.Command) {
	cmd.Flags().StringVar(&g.gateway, "gateway", cmp.Or(os.Getenv("TRUSTMESH_GATEWAY"), "http://127.0.0.1:8080"), "the gateway's URL (TRUSTMESH_GATEWAY)")
	cmd.Flags().BoolVar(&g.asJSON, "json", false, "print the gateway's answer as JSON")
}

// base returns the gateway's URL, ready for a path.
func (g gatewayFlags) base() (string, error) {
	if _, err := weburl.Parse(g.gateway); err != nil {
		return "", usagef("--gateway must look like http://127.0.0.1:8080")
	}
	return strings.TrimRight(g.gateway, "/"), nil
}

// credential returns what to show the gateway.
func (g gatewayFlags) credential(ctx context.Context) (string, error) {
	if key := strings.TrimSpace(os.Getenv(apiKeyVariable)); key != "" {
		return key, nil
	}
	return g.savedCredential(ctx)
}

// call makes a request as the user, and returns the JSON answer. A nil body sends none.
func (g gatewayFlags) call(ctx context.Context, method, path string, body json.RawMessage) (json.RawMessage, error) {
	credential, err := g.credential(ctx)
	if err != nil {
		return nil, err
	}
	return g.callWith(ctx, credential, method, path, body)
}

// callWith is call with a given credential, or with none if that is empty.
func (g gatewayFlags) callWith(ctx context.Context, credential, method, path string, body json.RawMessage) (json.RawMessage, error) {
	base, err := g.base()
	if err != nil {
		return nil, err
	}
	request, err := http.NewRequestWithContext(ctx, method, base+path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	if body != nil {
		request.Header.Set("Content-Type", "application/json")
	}
	if credential != "" {
		request.Header.Set("Authorization", "Bearer "+credential)
	}
	client := http.Client{Timeout: manageTimeout, CheckRedirect: a2ahttp.NoRedirects}
	defer working("waiting for the gateway")()
	response, err := client.Do(request)
	if err != nil {
		return nil, withNetworkAdvice(err)
	}
	defer func() { _ = response.Body.Close() }() // It was only read.
	answer, err := io.ReadAll(io.LimitReader(response.Body, maxAnswerBytes))
	switch {
	case err != nil:
		return nil, fmt.Errorf("read the gateway's answer: %w", err)
	case response.StatusCode/100 != 2:
		return nil, statusError{refusal(response.StatusCode, answer, credential != ""), response.StatusCode}
	case len(answer) == 0:
		return json.RawMessage("{}"), nil
	case !json.Valid(answer):
		return nil, errors.New("the answer is not JSON: check that --gateway names a trustmesh gateway")
	}
	return answer, nil
}

// post sends a request as the user, and returns the JSON answer.
func post[T any](ctx context.Context, g gatewayFlags, path string, request T) (json.RawMessage, error) {
	body, err := strictjson.Marshal(request)
	if err != nil {
		return nil, err
	}
	return g.call(ctx, http.MethodPost, path, body)
}

// report prints an answer: whole with --json, and else through show.
func report[T any](g gatewayFlags, answer json.RawMessage, show func(T) error) error {
	if g.asJSON {
		return printJSON(answer)
	}
	var parsed T
	if err := strictjson.Unmarshal(answer, &parsed); err != nil {
		return fmt.Errorf("the gateway's answer: %w", err)
	}
	return show(parsed)
}

const unknownCredential = "auth failure (401): the gateway does not accept the credential, which may have expired or been revoked: " +
	"set TRUSTMESH_API_KEY to another, or unset it and run `trustmesh login`"

// statusError is a gateway's refusal, for a command that acts on its status.
type statusError struct {
	error
	status int
}

func hasStatus(err error, status int) bool {
	refused, ok := errors.AsType[statusError](err)
	return ok && refused.status == status
}

func refusal(status int, body []byte, hadCredential bool) error {
	switch status {
	case http.StatusUnauthorized:
		if !hadCredential {
			return errors.New("auth failure (401): the gateway refused, and only its log says why")
		}
		return errors.New(unknownCredential)
	case http.StatusForbidden:
		return errors.New("access denied (403): this user may not do that; an administrator can see why with `trustmesh iam explain`")
	case http.StatusNotImplemented:
		return errors.New("not supported (501): the mesh has no iam component, or its regime lacks this operation")
	case http.StatusServiceUnavailable:
		return errors.New("unavailable (503): the gateway got no answer from its IAM service; check that it runs, then see whether the change was made")
	}
	var typed struct {
		Error struct {
			Type    string `json:"type"`
			Message string `json:"message"`
		} `json:"error"`
	}
	_ = strictjson.Unmarshal(body, &typed) // Any other body is shown as it is.
	return fmt.Errorf("%s (%d): %s", cmp.Or(typed.Error.Type, http.StatusText(status)), status,
		printable.Clip(cmp.Or(typed.Error.Message, strings.TrimSpace(string(body))), maxRefusalBytes))
}

func withNetworkAdvice(err error) error {
	if _, network := errors.AsType[*url.Error](err); network && !errors.Is(err, context.Canceled) {
		return fmt.Errorf("%w: check --gateway, and that `trustmesh up` is running", err)
	}
	return err
}
