version: v1alpha1
roles:
  stock-reader:
    allowed_targets: ["group:data-nodes"]
    allowed_services: ["mcp://warehouse"]
bindings:
  - {user: admin, role: stock-reader}
