"""An MCP server on standard input and output, with one tool. The node has
checked the caller's Biscuit, and names the caller in each request's _meta."""

import json
import sys


def answer(method, params):
    if method == "initialize":
        return {
            "protocolVersion": params["protocolVersion"],
            "capabilities": {"tools": {}},
            "serverInfo": {"name": "example", "version": "1"},
        }
    if method == "tools/list":
        return {"tools": [{"name": "count", "inputSchema": {"type": "object"}}]}
    if method == "tools/call" and params["name"] == "count":
        caller = params["_meta"]["trustmesh/caller"]
        text = f"{sys.argv[1]}, counted for {caller['user']} by way of {', '.join(caller['actors'])}"
        return {"content": [{"type": "text", "text": text}]}
    return None


for line in sys.stdin:
    request = json.loads(line)
    if "id" not in request:
        continue
    result = answer(request["method"], request.get("params", {}))
    outcome = {"result": result} if result else {"error": {"code": -32601, "message": "not offered"}}
    print(json.dumps({"jsonrpc": "2.0", "id": request["id"], **outcome}), flush=True)
