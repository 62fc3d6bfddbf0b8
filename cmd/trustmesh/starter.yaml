# A trustmesh mesh. What runs, who may log in to the broker and what each login
# may touch all come from this file. Start it with `trustmesh up`.
version: 1

# The root of every topic. Meshes that share a broker need different ones.
namespace: acme/dev

broker:
  # `up` runs this broker itself. For your own NATS server, write
  # nats://host:4222 and configure it with `trustmesh acl compile --format nats`.
  url: embedded://127.0.0.1:4222

components:
  # Takes A2A requests over HTTP, and signs the user into every task.
  - {type: gateway, id: web, listen: "127.0.0.1:8080"}

  # Says who a credential belongs to. The first key is in .trustmesh/admin-api-key.
  - {type: iam, id: iam}

  # Answers with what it was sent.
  - {type: agent, id: echo, builtin: echo}

  # Delegates to whoami. An agent may call only those in its `calls`.
  - {type: agent, id: planner, builtin: relay, calls: [whoami]}

  # Answers with the user and the chain of agents that it verified.
  - {type: agent, id: whoami, builtin: whoami}

  # A program of your own. It logs in to the broker as `greeter`, with the
  # password in .trustmesh/greeter/broker-password.
  # - {type: agent, id: greeter, external: true, calls: [whoami]}
