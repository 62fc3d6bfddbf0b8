package hub

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/bridge/internal/p2p"
	"github.com/trustmesh/trustmesh/bridge/internal/wire"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/printable"
)

func (h *Hub) serveHTTP() error {
	if h.config.BindAddress == "" {
		return nil
	}
	var secure *tls.Config
	if h.config.TLSCertFile != "" {
		certificate, err := tls.LoadX509KeyPair(h.config.TLSCertFile, h.config.TLSKeyFile)
		if err != nil {
			return fmt.Errorf("%w: the TLS certificate and key: %w", ErrConfig, err)
		}
		secure = &tls.Config{Certificates: []tls.Certificate{certificate}, MinVersion: tls.VersionTLS12}
	}
	listener, err := new(net.ListenConfig).Listen(h.group.Context(), "tcp", h.config.BindAddress)
	if err != nil {
		return err
	}
	if h.url = "http://" + listener.Addr().String(); secure != nil {
		listener, h.url = tls.NewListener(listener, secure), "https://"+listener.Addr().String()
	}
	server := p2p.NewServer(h.metrics.common.Measure(h.routes()))
	server.ReadTimeout, server.WriteTimeout = p2p.WriteTimeout, p2p.WriteTimeout
	context.AfterFunc(h.group.Context(), func() { _ = server.Close() })
	h.group.Go(func(context.Context) {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			h.log.Error("the HTTP routes have stopped", zap.Error(err))
		}
	})
	return nil
}

func (h *Hub) routes() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", h.health)
	mux.HandleFunc("GET /readyz", h.metrics.common.ServeReady)
	mux.HandleFunc("GET /metrics", h.metrics.common.ServeMetrics)
	mux.HandleFunc("GET /info", h.info)
	mux.HandleFunc("POST /register", h.register)
	mux.Handle("GET /admin/ban", h.admin(h.listBans))
	mux.Handle("POST /admin/ban", h.admin(h.aboutPeer("banned", h.Ban)))
	mux.Handle("DELETE /admin/ban", h.admin(h.aboutPeer("lifted the ban of", h.Unban)))
	mux.Handle("POST /admin/rotate", h.admin(func(w http.ResponseWriter, _ *http.Request) { h.report(w, "rotated the signing key", h.Rotate()) }))
	return mux
}

func (h *Hub) health(w http.ResponseWriter, _ *http.Request) {
	text := "ok\n"
	if h.policy != nil {
		if _, stale := h.policy.Get(); stale != nil {
			text = "ok, but the policy file has an error and the last good one is in force\n"
		}
	}
	_, _ = io.WriteString(w, text) // Nobody is left to tell.
}

func writeMessage(w http.ResponseWriter, status int, m wire.Message) {
	w.Header().Set("Content-Type", wire.ContentType)
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_, _ = w.Write(wire.Marshal(m)) // Nobody is left to tell.
}

func (h *Hub) info(w http.ResponseWriter, _ *http.Request) {
	info := wire.Info{ClientID: h.config.ClientID, Audience: h.config.Audiences[0], Addresses: h.Addresses()}
	if len(h.config.Issuers) > 0 {
		info.Issuer = h.config.Issuers[0]
	}
	writeMessage(w, http.StatusOK, &info)
}

func (h *Hub) register(w http.ResponseWriter, r *http.Request) {
	minted, status, err := h.enrol(w, r)
	h.metrics.enrolments.WithLabelValues(strconv.Itoa(status)).Inc()
	if err != nil {
		reason := printable.Clip(err.Error(), maxReasonBytes)
		h.refusals.Info("refused an enrolment", zap.Int("status", status), zap.String("reason", reason))
		if errors.Is(err, errIssuerDown) {
			reason = errIssuerDown.Error() + ", and the hub's log says why"
		}
		writeMessage(w, status, &wire.EnrolResponse{Error: reason})
		return
	}
	writeMessage(w, status, &wire.EnrolResponse{Biscuit: minted.Token, HubKey: h.PublicKey(), Addresses: h.Addresses(), Expiration: minted.Expires.Unix()})
}

func (h *Hub) enrol(w http.ResponseWriter, r *http.Request) (_ policy.Minted, status int, _ error) {
	var request wire.EnrolRequest
	body, err := a2ahttp.ReadBody(w, r, maxRegisterBytes)
	if _, large := errors.AsType[*a2ahttp.BodyTooLargeError](err); large {
		return policy.Minted{}, http.StatusRequestEntityTooLarge, err
	} else if err == nil {
		err = wire.Unmarshal(body, &request)
	}
	if err != nil {
		return policy.Minted{}, http.StatusBadRequest, err
	}
	identity, expires, err := h.verifyJWT(r.Context(), request.JWT)
	if errors.Is(err, errIssuerDown) {
		return policy.Minted{}, http.StatusServiceUnavailable, err
	} else if err != nil {
		return policy.Minted{}, http.StatusUnauthorized, err
	}
	minted, err := h.Mint(r.Context(), policy.MintRequest{Identity: identity, Peer: request.Peer, Expires: expires})
	if _, decided := errors.AsType[*policy.Refusal](err); decided {
		return minted, policy.HTTPStatus(err), err
	} else if err != nil {
		return minted, http.StatusBadRequest, err
	}
	h.log.Info("enrolled a node", zap.String("peer", request.Peer), zap.String("user", identity.Subject), zap.String("issuer", identity.Issuer))
	return minted, http.StatusOK, nil
}

func (h *Hub) admin(next http.HandlerFunc) http.Handler {
	if h.config.AdminToken == "" {
		next = func(w http.ResponseWriter, _ *http.Request) {
			http.Error(w, "the admin routes are closed: start the hub with an admin token", http.StatusForbidden)
		}
		return next
	}
	return p2p.RequireBearer(h.config.AdminToken, "the hub's admin token", next)
}

func (h *Hub) listBans(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "text/plain")
	for _, id := range h.current.Load().Bans {
		_, _ = fmt.Fprintln(w, id) // Nobody is left to tell.
	}
}

func (h *Hub) aboutPeer(did string, do func(peerID string) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		id, err := h.bannable(r.URL.Query().Get("peer"))
		if err != nil {
			http.Error(w, "?peer=: "+err.Error(), http.StatusBadRequest)
			return
		}
		h.report(w, did+" "+id, do(id))
	}
}

func (h *Hub) report(w http.ResponseWriter, did string, err error) {
	if err != nil {
		h.log.Error("an administrator's change failed", zap.Error(err))
		http.Error(w, "nothing has changed: "+err.Error(), http.StatusInternalServerError)
		return
	}
	h.log.Info("an administrator " + did)
	w.Header().Set("Content-Type", "text/plain")
	_, _ = fmt.Fprintln(w, did) //nolint:gosec // Plain text, of our words and a parsed peer id.
}
