version: 1
namespace: acme/dev
broker:
  url: embedded://127.0.0.1:4222
components:
  - {type: gateway, id: web, listen: "127.0.0.1:8080"}
  - {type: iam, id: iam}
  - {type: agent, id: planner, builtin: relay, calls: [whoami]}
  - {type: agent, id: whoami, builtin: whoami}
  - {type: agent, id: echo, builtin: echo, require_binding: true}

  - {type: gateway, id: pygate, external: true} # sign.py
  - {type: agent, id: pyagent, external: true, unsigned_replies: true} # verify.py
