version: v1alpha1
attenuation:
  rules: ['deny if user("u-17");']
  checks: ['check if time($t), $t < 2030-01-01T00:00:00Z;']
services:
  - {type: mcp, name: warehouse, command: [./warehouse-mcp]}
