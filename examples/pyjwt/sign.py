"""A gateway on PyJWT: publishes a Trust Card, signs a user into one task, and prints the answer."""

import argparse
import hmac
import json
import secrets
import sys
import time

import jwt
from cryptography.hazmat.primitives.asymmetric import ec

from binding import b64, bind, reply_mac
from bus import Bus


def publish_card(bus, args, key, kid):
    # PyJWT 2.6's to_jwk drops a coordinate's leading zero bytes, which RFC 7518 forbids.
    point = key.public_key().public_numbers()
    jwk = {"kty": "EC", "crv": "P-256", "use": "sig", "alg": "ES256", "kid": kid,
           "x": b64(point.x.to_bytes(32, "big")), "y": b64(point.y.to_bytes(32, "big"))}
    now = int(time.time())
    card = {"component_type": "gateway", "component_id": args.id, "namespace": args.namespace,
            "instance": kid, "jwks": {"keys": [jwk]}, "issued_at": now, "expires_at": now + 300}
    bus.publish(f"{args.namespace}/a2a/v1/trust/gateway/{args.id}", json.dumps(card).encode())


def send_task(args):
    root, task = f"{args.namespace}/a2a/v1", secrets.token_hex(16)
    key, kid = ec.generate_private_key(ec.SECP256R1()), secrets.token_hex(8)
    reply_to, reply_key = f"{root}/gateway/response/{args.id}/{task}", b64(secrets.token_bytes(32))

    bus = Bus(args.broker, args.id, timeout=30)
    bus.subscribe(reply_to)
    bus.subscribe(f"{root}/sync/gateway/{args.id}")
    publish_card(bus, args, key, kid)

    message = {"messageId": task, "role": "ROLE_USER", "parts": [{"text": args.text}]}
    body = json.dumps({"jsonrpc": "2.0", "id": task, "method": "SendMessage", "params": {"message": message}}).encode()
    now = int(time.time())
    claims = {"iss": args.id, "sub": args.user, "iat": now, "exp": now + 3600, "task_id": task,
              "scopes": args.scope or ["agent:*:delegate"]}
    properties = {"taskId": task, "clientId": args.id, "replyTo": reply_to}
    if args.bound:
        claims |= {"jti": secrets.token_hex(16), "bind": bind(args.agent, reply_to, "", reply_key, body)}
        properties["replyKey"] = reply_key
    properties["userIdentityJWT"] = jwt.encode(claims, key, "ES256", headers={"kid": kid})
    bus.publish(f"{root}/agent/request/{args.agent}", body, properties)

    while True:
        reply = bus.receive()
        mac = reply_mac(reply_key, reply.properties.get("replyseq"), reply.body)
        if reply.topic != reply_to:  # An agent has missed the card.
            publish_card(bus, args, key, kid)
        elif not args.bound or hmac.compare_digest(mac.encode(), reply.properties.get("replymac", "").encode()):
            return json.loads(reply.body)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--broker", default="nats://127.0.0.1:4222")
    parser.add_argument("--namespace", default="acme/dev")
    parser.add_argument("--id", default="pygate", help="this gateway's id in the mesh file")
    parser.add_argument("--agent", default="whoami")
    parser.add_argument("--user", default="ada")
    parser.add_argument("--scope", action="append", help="a scope that the user holds (default: agent:*:delegate)")
    parser.add_argument("--bound", action="store_true", help="tie the token to this message, and check the reply")
    parser.add_argument("text")
    try:
        response = send_task(parser.parse_args())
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
