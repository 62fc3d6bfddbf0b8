users:
  payables@example.org: {roles: [reader]}
