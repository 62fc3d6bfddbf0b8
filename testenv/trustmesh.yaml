# The mesh whose ACLs `make nats` and `make solace` load. See docs/brokers.md.
version: 1
namespace: local/dev
broker:
  url: ${BROKER_URL:-nats://127.0.0.1:4222}
components:
  - {type: gateway, id: web, listen: "127.0.0.1:8000"} # Solace's management has 8080.
  - {type: iam, id: iam}
  - {type: agent, id: planner, builtin: relay, calls: [whoami]}
  - {type: agent, id: whoami, builtin: whoami}
  # The login of the conformance suite.
  - {type: agent, id: tester, external: true, calls: [tester]}
