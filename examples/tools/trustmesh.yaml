# trustmesh up
# export TRUSTMESH_API_KEY=$(cat .trustmesh/admin-api-key)
# trustmesh send --agent clerk warehouse
version: 1
namespace: examples/tools
broker:
  url: embedded://${BROKER_ADDRESS:-127.0.0.1:4222}
components:
  - {type: gateway, id: web, listen: "${GATEWAY_ADDRESS:-127.0.0.1:8080}"}
  - {type: iam, id: iam}
  - {type: hub, id: hub, policy_file: policies.yaml}
  - {type: node, id: depot, groups: [data-nodes], config_file: node.yaml}
  - {type: agent, id: clerk, exec: [python3, clerk.py], calls: [hub], description: Asks the service that it is sent.}
