package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/subtle"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"runtime"
	"time"

	"golang.org/x/oauth2"

	"github.com/trustmesh/trustmesh/internal/a2ahttp"
)

const browserTimeout = 10 * time.Minute

// byBrowser has the gateway send the browser back to a port on loopback, with a
// code that is useless without the verifier that stays here.
func (f loginFlags) byBrowser(ctx context.Context) (savedLogin, error) {
	base, err := f.base()
	if err != nil {
		return savedLogin{}, err
	}
	verifier := oauth2.GenerateVerifier()
	code, err := codeFromBrowser(ctx, 0, f.noBrowser, func(redirect, state string) (string, error) {
		address := base + "/api/v1/auth/login?" + url.Values{
			"redirect_uri": {redirect}, "state": {state},
			"code_challenge": {oauth2.S256ChallengeFromVerifier(verifier)}, "code_challenge_method": {"S256"},
		}.Encode()
		return address, checkLoginStarts(ctx, address)
	})
	if err != nil {
		return savedLogin{}, err
	} else if code == "" {
		return savedLogin{}, errors.New("the identity provider refused the sign-in, and the gateway's log says why")
	}
	return f.obtainTokens(ctx, tokenRequest{Code: code, Verifier: verifier})
}

// codeFromBrowser sends the user to where a sign-in begins, and waits on loopback
// for the code. A refusal brings none.
func codeFromBrowser(ctx context.Context, port uint16, noBrowser bool, begin func(redirect, state string) (string, error)) (string, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", fmt.Sprintf("127.0.0.1:%d", port))
	if err != nil {
		return "", err
	}
	state, codes := rand.Text(), make(chan string, 1)
	server := &http.Server{Handler: receiveCode(state, codes), ReadHeaderTimeout: manageTimeout}
	go func() { _ = server.Serve(listener) }() // It ends only by Close.
	defer func() { _ = server.Close() }()

	address, err := begin("http://"+listener.Addr().String()+"/", state)
	if err != nil {
		return "", err
	}
	notef("To sign in, open this in a browser on this machine:\n\n  %s\n", address)
	if !noBrowser {
		openBrowser(address)
	}
	defer working("waiting for the browser")()
	select {
	case code := <-codes:
		return code, nil
	case <-time.After(browserTimeout):
		return "", fmt.Errorf("no browser came back within %s", browserTimeout)
	case <-ctx.Done():
		return "", ctx.Err()
	}
}

func receiveCode(state string, codes chan<- string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if subtle.ConstantTimeCompare([]byte(r.URL.Query().Get("state")), []byte(state)) != 1 {
			http.Error(w, "This is not the sign-in that trustmesh is waiting for.", http.StatusBadRequest)
			return
		}
		// The page must be whole before the code is handed on, and the server closed.
		const page = "You can close this tab and return to the terminal.\n"
		w.Header().Set("Content-Length", fmt.Sprint(len(page)))
		_, _ = io.WriteString(w, page) // The code is good whether or not the browser stays.
		_ = http.NewResponseController(w).Flush()
		select {
		case codes <- r.URL.Query().Get("code"):
		default:
		}
	}
}

// checkLoginStarts spares the user a wait for a browser that would never return.
func checkLoginStarts(ctx context.Context, address string) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return err
	}
	response, err := (&http.Client{Timeout: manageTimeout, CheckRedirect: a2ahttp.NoRedirects}).Do(request)
	if failed, ok := errors.AsType[*url.Error](err); ok {
		failed.URL = request.URL.Host
	}
	if err != nil {
		return withNetworkAdvice(err)
	}
	_ = response.Body.Close() // Only the status matters.
	switch status := response.StatusCode; {
	case status/100 == 3:
		return nil
	case status == http.StatusNotImplemented:
		return errors.New("the gateway has no identity provider: sign in with --username, or set TRUSTMESH_API_KEY")
	case status == http.StatusServiceUnavailable:
		return errors.New("the gateway's identity provider does not answer (503), and the gateway's log says why")
	default:
		return fmt.Errorf("the gateway answered %d where a sign-in begins: check --gateway", status)
	}
}

// openBrowser may fail unseen, since the URL has been printed.
func openBrowser(address string) {
	opener := map[string][]string{"darwin": {"open"}, "windows": {"rundll32", "url.dll,FileProtocolHandler"}}[runtime.GOOS]
	if chosen := os.Getenv("BROWSER"); chosen != "" || opener == nil {
		opener = []string{cmp.Or(chosen, "xdg-open")}
	}
	// The browser must outlive this command, so it gets no context.
	cmd := exec.Command(opener[0], append(opener[1:], address)...) //nolint:gosec // It is the user's own choice, run without a shell.
	if cmd.Start() == nil {
		_ = cmd.Process.Release()
	}
}
