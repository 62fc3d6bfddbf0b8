"""A gateway on PyJWT: publishes a Trust Card, signs a user into one task, and prints the answer."""

import argparse
import hmac
import json
import secrets
import sys
import threading
import time

import jwt
from cryptography.hazmat.primitives.asymmetric import ec

from binding import b64, bind, digest, reply_mac
from bus import Bus

# An agent must start the task within this many seconds of its offer, or not at all.
START_WITHIN = 9


class Turn:
    """One turn of one task. Every token is made here, so all say the same about it."""

    def __init__(self, args):
        self.args, self.root = args, f"{args.namespace}/a2a/v1"
        self.task, self.name = secrets.token_hex(16), secrets.token_hex(10)
        self.key, self.kid = ec.generate_private_key(ec.SECP256R1()), secrets.token_hex(8)
        self.reply_to, self.status = (f"{self.root}/gateway/{kind}/{args.id}/{self.task}" for kind in ("response", "status"))
        self.reply_key = b64(secrets.token_bytes(32))
        self.replica, self.over = None, threading.Event()
        self.bus = Bus(args.broker, args.id, timeout=30)
        for topic in self.reply_to, self.status, f"{self.root}/sync/gateway/{args.id}":
            self.bus.subscribe(topic)

    def publish_card(self):
        # PyJWT 2.6's to_jwk drops a coordinate's leading zero bytes, which RFC 7518 forbids.
        point = self.key.public_key().public_numbers()
        jwk = {"kty": "EC", "crv": "P-256", "use": "sig", "alg": "ES256", "kid": self.kid,
               "x": b64(point.x.to_bytes(32, "big")), "y": b64(point.y.to_bytes(32, "big"))}
        now = int(time.time())
        card = {"component_type": "gateway", "component_id": self.args.id, "namespace": self.args.namespace,
                "instance": self.kid, "jwks": {"keys": [jwk]}, "issued_at": now, "expires_at": now + 3600}
        self.bus.publish(f"{self.root}/trust/gateway/{self.args.id}", json.dumps(card).encode())

    def request(self, method, params, **terms):
        """Signs one request. It goes to the replica that holds the task, once that is known."""
        args, now = self.args, int(time.time())
        body = json.dumps({"jsonrpc": "2.0", "id": self.task, "method": method, "params": params}).encode()
        claims = {"iss": args.id, "sub": args.user, "iat": now, "exp": now + args.ttl, "task_id": self.task,
                  "turn": self.name, "scopes": args.scope or ["agent:*:delegate"]} | terms
        properties = {"taskId": self.task, "clientId": args.id, "replyTo": self.reply_to, "a2aStatusTopic": self.status}
        if args.bound:
            claims |= {"jti": secrets.token_hex(16), "replica": self.replica or "*",
                       "bind": bind(args.agent, self.reply_to, self.status, self.reply_key, body)}
            properties["replyKey"] = self.reply_key
        properties["userIdentityJWT"] = jwt.encode(claims, self.key, "ES256", headers={"kid": self.kid})
        self.bus.publish("/".join(filter(None, [self.root, "agent/request", args.agent, self.replica])), body, properties)

    def send(self, **terms):
        message = {"messageId": self.task, "role": "ROLE_USER", "parts": [{"text": self.args.text}]}
        self.request("SendMessage", {"message": message}, **terms)

    def keep_renewed(self):
        """A real gateway asks its IAM service before each renewal, and repeats one until it is confirmed."""
        while not self.over.wait(self.args.ttl / 2):
            self.request("trustmesh/renew", {"id": self.task})

    def cancel(self):
        """A control token starts no work. It keeps only the scope that an older agent would demand."""
        self.over.set()
        self.request("CancelTask", {"id": self.task}, control=True, scopes=[f"agent:{self.args.agent}:delegate"])

    def announce_end(self):
        """Has the agents that the task could reach refuse its tokens from now on."""
        self.over.set()
        args, now = self.args, int(time.time())
        body = json.dumps({"ended": [{"turn": self.name, "exp": now + args.ttl}]}).encode()
        claims = {"iss": args.id, "iat": now, "namespace": args.namespace, "purpose": "trustmesh.turns-ended", "body": digest(body)}
        signature = jwt.encode(claims, self.key, "ES256", headers={"kid": self.kid, "typ": "data+jwt"})
        for agent in args.reach:
            self.bus.publish(f"{self.root}/agent/request/{agent}/_ended", body, {"noticeFrom": args.id, "signature": signature})

    def authentic(self, reply):
        mac = reply_mac(self.reply_key, reply.properties.get("replyseq"), reply.body)
        return not self.args.bound or hmac.compare_digest(mac.encode(), reply.properties.get("replymac", "").encode())

    def take(self, replica):
        self.replica = replica
        threading.Thread(target=self.keep_renewed, daemon=True).start()
        if self.args.cancel_after is not None:
            timer = threading.Timer(self.args.cancel_after, self.cancel)
            timer.daemon = True
            timer.start()

    def run(self):
        self.publish_card()
        self.send()
        while True:
            reply = self.bus.receive()
            if reply.topic not in (self.reply_to, self.status):  # An agent has missed the card.
                self.publish_card()
            elif not self.authentic(reply):
                continue
            elif reply.topic == self.reply_to:
                return json.loads(reply.body)
            elif self.replica is None:
                offer = json.loads(reply.body).get("offer") if "signal" in reply.properties else None
                self.take(offer["replica"] if offer else reply.properties.get("instance"))
                if offer:  # It has started nothing, and waits for a request that names it.
                    self.send(start_by=offer["clock"] + START_WITHIN * 1000)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--broker", default="nats://127.0.0.1:4222")
    parser.add_argument("--namespace", default="acme/dev")
    parser.add_argument("--id", default="pygate", help="this gateway's id in the mesh file")
    parser.add_argument("--agent", default="whoami")
    parser.add_argument("--user", default="ada")
    parser.add_argument("--scope", action="append", help="a scope that the user holds (default: agent:*:delegate)")
    parser.add_argument("--bound", action="store_true", help="tie the token to this message and one replica, and check the reply")
    parser.add_argument("--ttl", type=int, default=3600, help="seconds that each token lasts; it is renewed halfway")
    parser.add_argument("--reach", action="append", default=[], help="an agent that the task can reach, to be told of its end")
    parser.add_argument("--cancel-after", type=float, help="cancel the task after this many seconds")
    parser.add_argument("text")
    try:
        turn = Turn(parser.parse_args())
        response = turn.run()
        turn.announce_end()
    except (OSError, ValueError) as error:
        sys.exit(f"no answer: {error}")
    if "error" in response:
        sys.exit(f"refused: {json.dumps(response['error'])}")
    task = response["result"]["task"]
    if task["status"]["state"] != "TASK_STATE_COMPLETED":
        sys.exit(f"not completed: {json.dumps(task['status'])}")
    print("".join(part.get("text", "") for artifact in task.get("artifacts", []) for part in artifact["parts"]))


if __name__ == "__main__":
    main()
