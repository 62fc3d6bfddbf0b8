# npm ci
# trustmesh up
# npm start
# export TRUSTMESH_API_KEY=$(cat .trustmesh/admin-api-key)
# trustmesh send --gateway http://127.0.0.1:8080 --agent planner "one two three"
version: 1
namespace: examples/node-agent
broker:
  url: embedded://${BROKER_ADDRESS:-127.0.0.1:4222}
components:
  - {type: gateway, id: web, listen: "${GATEWAY_ADDRESS:-127.0.0.1:8080}"}
  - {type: iam, id: iam}
  - {type: agent, id: planner, upstream: "http://${PLANNER_ADDRESS:-127.0.0.1:9001}", calls: [report]}
  - {type: agent, id: report, exec: [python3, ../python-exec/report.py], description: Counts the words of a text.}
