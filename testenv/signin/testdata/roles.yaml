roles:
  reader: {scopes: ["tool:artifact:load"]}
  clerk: {scopes: ["agent:planner:delegate", "agent:whoami:delegate"]}
