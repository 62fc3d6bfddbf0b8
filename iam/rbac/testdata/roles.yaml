roles:
  reader:
    description: Reads
    scopes: ["tool:artifact:load"]
  clerk:
    inherits: [reader]
    scopes:
      - agent:bill_*:delegate
  chief:
    inherits: [clerk, reader]
    scopes: [audit:read]
  admin:
    scopes: ["*"]
