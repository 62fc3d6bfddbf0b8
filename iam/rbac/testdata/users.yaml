users:
  Payables@Example.org: {roles: [clerk]}
  kay@example.org: {roles: [chief], idp: "https://idp.test"}
  U-007:
    description: An id at the home provider
    roles: [chief]
  root: {roles: [admin], idp: local}
  batch: {sub: "abc@clients", roles: [clerk]}
  locked@example.org: {roles: []}
gateway_specific_identities:
  "web:audit@example.org": {roles: [reader]}
  "web:payables@example.org": {roles: [reader]}
  "ops:audit@example.org": {roles: [admin]}
  "ops:payables@example.org": {roles: [clerk, admin]}
