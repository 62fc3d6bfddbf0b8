version: v1alpha1
services:
  - {type: mcp, name: warehouse, command: [python3, server.py, 12 bolts]}
  # No role grants this one.
  - {type: mcp, name: payroll, command: [python3, server.py, 3 salaries]}
