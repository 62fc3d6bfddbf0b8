package identity_test

import (
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/trustcard"
)

// answered returns a request from web, its key, and planner's reply number 7.
func (w *world) answered(final bool) (identity.Signed, identity.ReplyKey, broker.Message) {
	out := to(planner)
	signed := brokertest.Must(w.signer(web).SignUser(ada, out))
	request := brokertest.Must(w.verifier(planner).Verify(signed.Message))
	return signed, out.ReplyKey, brokertest.Must(w.signer(planner).SignReply(request.Replies(), 7, final, []byte("answer")))
}

func TestReplies(t *testing.T) {
	t.Parallel()
	w := newWorld()
	v := w.verifier(web)
	for final, topic := range map[bool]string{false: "gateway/status/web/t1", true: "gateway/response/web/t1"} {
		request, key, m := w.answered(final)
		mac := hmac.New(sha256.New, brokertest.Must(b64.DecodeString(request.Properties.Get("replyKey"))))
		mac.Write([]byte("7\nanswer"))
		wantEqual(t, m.Properties.Get("replyMAC"), b64.EncodeToString(mac.Sum(nil)))
		wantEqual(t, m.Topic.String(), topics+topic)
		reply := brokertest.Must(v.VerifyReply(key, m))
		wantEqual(t, fmt.Sprint(reply.Seq, reply.Receipt != ""), fmt.Sprint(7, final))

		wantError(t, errorOf(v.VerifyReply(identity.NewReplyKey(), m)), "replyMAC")
		wantError(t, errorOf(v.VerifyReply(key, set(m, "replyMAC", ""))), "replyMAC")
		wantError(t, errorOf(v.VerifyReply(key, set(m, "replySeq", "07"))), "replyMAC")
		wantError(t, errorOf(v.VerifyReply(key, set(m, "instance", "a/b"))), "instance")
		m.Properties = append(m.Properties, broker.Property{Name: "REPLYSEQ", Value: "8"})
		wantError(t, errorOf(v.VerifyReply(key, m)), "twice")
	}
}

func TestNoKeyIsNotAKeyOfZeros(t *testing.T) {
	t.Parallel()
	w := newWorld()
	reply := func(m broker.Message) broker.Message {
		return brokertest.Must(w.signer(planner).SignReply(verify(t, w.verifier(planner), m, accepted).Replies(), 0, true, nil))
	}
	plain := reply(w.base(nil))
	if plain.Properties.Get("replyMAC") != "" || plain.Properties.Get("receipt") == "" {
		t.Errorf("a reply without a key has %v", plain.Properties)
	}
	zeros := reply(set(w.base(nil), "replyKey", b64.EncodeToString(make([]byte, 32))))
	wantError(t, errorOf(w.verifier(web).VerifyReply(identity.ReplyKey{}, zeros)), "replyMAC")
}

func TestARepeatHasTheSameReplyPath(t *testing.T) {
	t.Parallel()
	w, out := newWorld(), to(planner)
	path := func(out identity.Outgoing) identity.ReplyPath {
		return verify(t, w.verifier(planner), brokertest.Must(w.signer(web).SignUser(ada, out)).Message, accepted).Replies()
	}
	wantEqual(t, path(out).Same(path(out)), true)
	wantEqual(t, path(out).Same(path(to(planner))), false)
	wantEqual(t, fmt.Sprintf("%v; %+v", out.ReplyKey, path(out)), "[reply key]; replies to "+topics+"gateway/response/web/t1")
}

func TestReceipts(t *testing.T) {
	t.Parallel()
	w := newWorld()
	v := w.verifier(web)
	request, _, m := w.answered(true)
	receipt := m.Properties.Get("receipt")
	claims := fields{"iss": "planner", "iat": start + 0.0, "task_id": "t1", "request": request.ID, "body": digest("answer")}
	wantEqual(t, fields(claimsOf(receipt)), claims)
	wantEqual(t, brokertest.Must(v.VerifyReceipt(receipt, planner, task1, m.Body)), request.ID)

	wantError(t, errorOf(v.VerifyReceipt(receipt, billing, task1, m.Body)), "lists the key")
	wantError(t, errorOf(v.VerifyReceipt(receipt, planner, trustcard.NewTaskID(), m.Body)), "for the task")
	wantError(t, errorOf(v.VerifyReceipt(receipt, planner, task1, nil)), "another body")
	typ := fields{"typ": "receipt+jwt"}
	for forged, says := range map[string]string{
		"": "missing", strings.Repeat("x", 8<<10+1): "8192 bytes",
		w.craft(planner, nil, claims):                                "typ",
		w.craft(billing, typ, claims):                                "lists the key",
		w.craft(planner, typ, claims.with(fields{"iss": "billing"})): "from agent/planner",
		w.craft(planner, typ, claims.with(fields{"iat": absent})):    "dated",
	} {
		wantError(t, errorOf(v.VerifyReceipt(forged, planner, task1, m.Body)), says)
	}
}

func TestSignedData(t *testing.T) {
	t.Parallel()
	w, data := newWorld(), []byte("invoice 17")
	v, signature := w.verifier(planner), brokertest.Must(w.signer(web).SignData("acme.invoice", data))
	claims := fields{"iss": "web", "iat": start + 0.0, "namespace": brokertest.Namespace, "purpose": "acme.invoice", "body": digest("invoice 17")}
	wantEqual(t, fields(claimsOf(signature)), claims)
	w.pass(time.Hour)
	wantEqual(t, brokertest.Must(v.VerifyData("acme.invoice", web, data, signature)).Unix(), start)

	wantError(t, errorOf(w.signer(web).SignData("", data)), "purpose")
	wantError(t, errorOf(v.VerifyData("acme.refund", web, data, signature)), "purpose")
	wantError(t, errorOf(v.VerifyData("acme.invoice", mobile, data, signature)), "lists the key")
	wantError(t, errorOf(v.VerifyData("acme.invoice", brokertest.Member(trustcard.Agent, "web").Component, data, signature)), "type gateway")
	wantError(t, errorOf(v.VerifyData("acme.invoice", web, nil, signature)), "other data")
	changed := func(changes fields) string { return w.craft(web, fields{"typ": "data+jwt"}, claims.with(changes)) }
	wantError(t, errorOf(v.VerifyData("", web, data, changed(fields{"purpose": absent}))), "purpose")
	for forged, says := range map[string]string{
		"": "missing", w.craft(web, nil, claims): "typ",
		changed(fields{"namespace": "acme/prod"}): "does not name", changed(fields{"iss": "mobile"}): "does not name",
		changed(fields{"iat": absent}): "undated", changed(fields{"iat": w.now.Unix() + 301}): "future",
	} {
		wantError(t, errorOf(v.VerifyData("acme.invoice", web, data, forged)), says)
	}
	verify(t, v, set(bare(web), tokenProperty, changed(baseClaims)), identity.Malformed)
}
