version: 1
namespace: example/custom
broker: {url: "embedded://127.0.0.1:0"}
authorization_service: {type: custom, regime: kiosk}
components:
  - {type: gateway, id: web, listen: "127.0.0.1:0"}
  - {type: agent, id: menu, builtin: echo}
  - {type: agent, id: till, builtin: echo}
