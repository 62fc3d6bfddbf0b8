"""An agent that calls the tool `count` of the MCP service named in its task. It
holds no token: the task's URL acts as the task's user."""

import json
import os
import sys
from urllib.error import HTTPError
from urllib.parse import quote
from urllib.request import ProxyHandler, Request, build_opener

service = quote(sys.stdin.read().strip(), safe="")
request = Request(
    f"{os.environ['TRUSTMESH_DELEGATE']}/sam/mcp/{service}",
    json.dumps({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "count"}}).encode(),
    {"Content-Type": "application/json", "Accept": "application/json, text/event-stream"},
)
try:
    # The URL is a credential, so no proxy may see it.
    reply = build_opener(ProxyHandler({})).open(request)
except HTTPError as refusal:
    sys.exit(refusal.read().decode().strip())

for line in reply:
    if line.startswith(b"data:"):
        message = json.loads(line[len(b"data:"):])
        if "error" in message:
            sys.exit(message["error"]["message"])
        for content in message.get("result", {}).get("content", []):
            print(content["text"])
