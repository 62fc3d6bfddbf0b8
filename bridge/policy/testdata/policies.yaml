version: v1alpha1
roles:
  analyst:
    allowed_targets: ["group:data-nodes"]
    allowed_services: ["mcp://warehouse", "inference://*"]
    custom_datalog: ['cost_centre(4410);']
bindings:
  - {group: finance, role: analyst}
