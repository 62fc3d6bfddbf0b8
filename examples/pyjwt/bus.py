"""Just enough of a NATS client for these examples. A real program would use nats-py."""

import json
import os
import socket
import threading
from collections import namedtuple
from urllib.parse import urlsplit

Message = namedtuple("Message", "topic properties body")

# A topic becomes a NATS subject, and back, when these two change places.
SWAP = str.maketrans("/.", "./")


class Bus:
    def __init__(self, url, user, timeout=None):
        password = os.environ.get("TRUSTMESH_BROKER_PASSWORD")
        if not password:
            raise SystemExit(f"export TRUSTMESH_BROKER_PASSWORD=$(cat .trustmesh/{user}/broker-password)")
        address = urlsplit(url)
        if address.scheme != "nats":
            raise SystemExit("this client has no TLS: give a broker such as nats://127.0.0.1:4222")
        self.socket = socket.create_connection((address.hostname, address.port or 4222), timeout)
        self.lines = self.socket.makefile("rb")
        self.subscriptions, self.sending = 0, threading.Lock()
        self.command("CONNECT", json.dumps({"user": user, "pass": password, "headers": True, "verbose": False}))

    def command(self, *words, payload=b""):
        with self.sending:
            self.socket.sendall(" ".join(map(str, words)).encode() + b"\r\n" + payload)

    def subscribe(self, topic):
        self.subscriptions += 1
        self.command("SUB", subject(topic), self.subscriptions)

    def publish(self, topic, body=b"", properties=None):
        lines = [f"{name}: {value}" for name, value in (properties or {}).items()]
        if not all(line.isprintable() for line in lines):
            raise ValueError("a property may hold no control character")
        head = "\r\n".join(["NATS/1.0", *lines, "", ""]).encode()
        self.command("HPUB", subject(topic), len(head), len(head) + len(body), payload=head + body + b"\r\n")

    def receive(self):
        """Returns the next message, with the names of its properties in lower case."""
        while line := self.lines.readline().decode(errors="replace"):
            verb, *words = line.split()
            if verb == "PING":
                self.command("PONG")
            elif verb == "-ERR":
                raise ConnectionError("the broker said " + " ".join(words))
            elif verb in ("MSG", "HMSG"):
                data = self.lines.read(int(words[-1]) + 2)[:-2]
                size = int(words[-2]) if verb == "HMSG" else 0
                pairs = (line.partition(":") for line in data[:size].decode(errors="replace").split("\r\n")[1:] if line)
                return Message(words[0].translate(SWAP), {name.lower(): value.strip() for name, _, value in pairs}, data[size:])
        raise ConnectionError("the broker closed the connection")


def subject(topic):
    if " " in topic or not topic.isprintable():
        raise ValueError(f"{topic!r} is no topic")
    return topic.translate(SWAP)
