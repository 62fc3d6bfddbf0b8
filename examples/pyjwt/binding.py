"""The hashes of the bound form and of signed data. A base-form token needs none."""

import base64
import hashlib
import hmac


def b64(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def digest(data):
    return b64(hashlib.sha256(data).digest())


def bind(agent, reply_to, status_topic, reply_key, body):
    """The claim that ties a token to one message for one agent."""
    signed = f"{reply_to}\n{status_topic}\n{reply_key}\n".encode() + body
    return {"to": agent, "msg": digest(signed)}


def reply_mac(reply_key, sequence, body):
    """Shows that a reply comes from someone who read the request."""
    key = base64.urlsafe_b64decode(reply_key + "=")
    return b64(hmac.digest(key, f"{sequence}\n".encode() + body, "sha256"))
