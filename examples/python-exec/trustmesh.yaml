# trustmesh up
# export TRUSTMESH_API_KEY=$(cat .trustmesh/admin-api-key)
# trustmesh send --gateway http://127.0.0.1:8080 --agent report "one two three"
version: 1
namespace: examples/python-exec
broker:
  url: embedded://${BROKER_ADDRESS:-127.0.0.1:4222}
components:
  - {type: gateway, id: web, listen: "${GATEWAY_ADDRESS:-127.0.0.1:8080}"}
  - {type: iam, id: iam}
  - {type: agent, id: report, exec: [python3, report.py], description: Counts the words of a text.}
