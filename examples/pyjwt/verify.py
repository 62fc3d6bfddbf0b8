"""An agent on PyJWT: verifies each task's token from its gateway's Trust Card, and greets the user.

It takes tasks straight from a gateway only: it follows no hops and remembers no jti.
"""

import argparse
import json
import sys
import time

import jwt

from binding import bind
from bus import Bus

SKEW = 300
CONTROL_METHODS = ("tasks/get", "tasks/resubscribe", "tasks/cancel")
# What a message of the wrong shape can raise.
BAD_INPUT = (jwt.PyJWTError, ValueError, LookupError, TypeError, AttributeError)


def verify(request, cards, agent):
    """Returns the claims of the request's token, or raises."""
    token = request.properties["useridentityjwt"]
    issuer = jwt.decode(token, options={"verify_signature": False})["iss"]
    kid = jwt.get_unverified_header(token)["kid"]
    keys = [key for (gateway, _), card in cards.items() if gateway == issuer and card["expires_at"] > time.time()
            for key in card["jwks"]["keys"] if key["kid"] == kid]
    if not keys:
        raise jwt.InvalidTokenError("no gateway's card lists the key")
    claims = jwt.decode(token, jwt.PyJWK(keys[0]).key, algorithms=["ES256"], issuer=issuer, leeway=SKEW,
                        options={"require": ["sub", "iat", "exp", "task_id"]})
    if not claims["task_id"] or claims["task_id"] != request.properties["taskid"]:
        raise jwt.InvalidTokenError("the token is for another task")
    sent = (request.properties.get(name, "") for name in ("replyto", "a2astatustopic", "replykey"))
    if "bind" in claims and claims["bind"] != bind(agent, *sent, request.body):
        raise jwt.InvalidTokenError("the token is for another message")
    if claims.get("replica", "*") != "*":  # It makes no offers, so no request can rightly name it.
        raise jwt.InvalidTokenError("the token is for another replica")
    if claims.get("control") and json.loads(request.body)["method"] not in CONTROL_METHODS:
        raise jwt.InvalidTokenError("a control token starts no work")
    return claims


def answer(request, cards, agent):
    """An agent with unsigned replies is asked, and answers, in A2A 0.3."""
    response, task = {"jsonrpc": "2.0", "id": json.loads(request.body)["id"]}, request.properties["taskid"]
    try:
        claims = verify(request, cards, agent)
    except BAD_INPUT as error:
        return response | {"error": {"code": -32600, "message": "Authentication failed", "data": {"detail": str(error)}}}
    if json.loads(request.body)["method"] not in ("message/send", "message/stream"):  # Its tasks end at once.
        return response | {"error": {"code": -32001, "message": "Task not found"}}
    text = f"Hello, {claims['sub']}. PyJWT verified a {'bound' if 'bind' in claims else 'base'} token from {claims['iss']}."
    return response | {"result": {"kind": "task", "id": task, "contextId": task, "status": {"state": "completed"},
                                  "artifacts": [{"artifactId": "greeting", "parts": [{"kind": "text", "text": text}]}]}}


def serve(args):
    root, cards = f"{args.namespace}/a2a/v1", {}
    requests = f"{root}/agent/request/{args.id}"
    bus = Bus(args.broker, args.id)
    bus.subscribe(requests)
    # Only a gateway's own login may write its topic, so the topic says whose card it is.
    bus.subscribe(f"{root}/trust/gateway/*")
    bus.publish(f"{root}/sync/gateway/_all")
    while True:
        message = bus.receive()
        try:
            if message.topic != requests:
                gateway, card = message.topic.rpartition("/")[2], json.loads(message.body)
                cards[gateway, card.get("instance")] = card
                print("trusting", gateway, flush=True)
            elif message.properties["replyto"].startswith(f"{root}/gateway/response/"):
                bus.publish(message.properties["replyto"], json.dumps(answer(message, cards, args.id)).encode())
        except BAD_INPUT as error:
            print(f"skipped a message: {error!r}", file=sys.stderr)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--broker", default="nats://127.0.0.1:4222")
    parser.add_argument("--namespace", default="acme/dev")
    parser.add_argument("--id", default="pyagent", help="this agent's id in the mesh file")
    try:
        serve(parser.parse_args())
    except OSError as error:
        sys.exit(f"stopped: {error}")


if __name__ == "__main__":
    main()
