openapi: 3.1.0
info:
  title: The trustmesh gateway
  version: "1"
  description: |
    Every route of a gateway. http.md has the rules behind them. Answers may gain fields.
    A POST that relies on the cookie also needs the header X-CSRF-Token.
  license: {name: Apache-2.0, identifier: Apache-2.0}
servers:
  - url: http://127.0.0.1:8080
security: [{bearer: []}, {cookie: []}, {query: []}]

paths:
  /a2a/{agent}:
    parameters: [{$ref: "#/components/parameters/Agent"}]
    post:
      operationId: a2a
      summary: A2A JSON-RPC, in version 1.0 or 0.3
      parameters: [{$ref: "#/components/parameters/A2AVersion"}]
      requestBody: {$ref: "#/components/requestBodies/A2A"}
      responses:
        "200": {$ref: "#/components/responses/A2A"}
        default: {$ref: "#/components/responses/A2AError"}
  /a2a/{agent}/:
    parameters: [{$ref: "#/components/parameters/Agent"}]
    post:
      operationId: a2aWithSlash
      summary: The same, for clients that need a final slash
      parameters: [{$ref: "#/components/parameters/A2AVersion"}]
      requestBody: {$ref: "#/components/requestBodies/A2A"}
      responses:
        "200": {$ref: "#/components/responses/A2A"}
        default: {$ref: "#/components/responses/A2AError"}
  /a2a/{agent}/.well-known/agent-card.json:
    parameters: [{$ref: "#/components/parameters/Agent"}]
    get:
      operationId: getAgentCard
      summary: An agent's A2A card, with the gateway's address
      security: []
      responses:
        "200": {$ref: "#/components/responses/AgentCard"}
        default: {$ref: "#/components/responses/Error"}
  /.well-known/agent-card.json:
    get:
      operationId: getDefaultAgentCard
      summary: The A2A card of default_agent
      security: []
      responses:
        "200": {$ref: "#/components/responses/AgentCard"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/flow/{agent}/service/agent:
    parameters: [{$ref: "#/components/parameters/Agent"}]
    post:
      operationId: ask
      summary: Send text to an agent, and wait for its answer
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [question]
              properties:
                question: {type: string, minLength: 1}
                task_id: {type: string, description: A task that needs input}
                context_id: {type: string, description: A conversation to go on with}
                workspace: {type: string}
      responses:
        "200":
          description: The answer or, if the task needs input, the agent's question
          content:
            application/json:
              schema:
                type: object
                required: [answer, task_id, context_id, state]
                properties:
                  answer: {type: string}
                  task_id: {type: string}
                  context_id: {type: string}
                  state: {$ref: "#/components/schemas/State"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/agents:
    post:
      operationId: agents
      summary: List a workspace's agents, or get one
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [operation]
              properties:
                operation: {enum: [get, list]}
                workspace: {type: string}
                agent: {type: string, description: Required by get}
      responses:
        "200":
          description: agents for list, and agent for get
          content:
            application/json:
              schema:
                type: object
                properties:
                  agents: {type: array, items: {$ref: "#/components/schemas/Agent"}}
                  agent: {$ref: "#/components/schemas/Agent"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/tasks:
    post:
      operationId: tasks
      summary: List, get or cancel tasks
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [operation]
              properties:
                operation: {enum: [cancel, get, list]}
                workspace: {type: string}
                task_id: {type: string, description: Required by get and cancel}
                agent: {type: string}
                context_id: {type: string}
                state: {$ref: "#/components/schemas/State"}
                updated_since: {$ref: "#/components/schemas/Time"}
                page_size: {type: integer, minimum: 1, maximum: 100}
                page_token: {type: string}
      responses:
        "200":
          description: task for get and cancel, and the rest for list
          content:
            application/json:
              schema:
                type: object
                properties:
                  task: {$ref: "#/components/schemas/Task"}
                  tasks: {type: array, items: {$ref: "#/components/schemas/Task"}}
                  next_page_token: {type: string}
                  total: {type: integer}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/iam:
    post:
      operationId: manage
      summary: Manage users, API keys and workspaces
      description: The fields are the local regime's. iam.md says which go with each operation.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [operation]
              properties:
                operation:
                  enum: [change-password, create-api-key, create-user, create-workspace, delete-user, disable-user,
                    disable-workspace, enable-user, explain, get-signing-key-public, get-user, get-workspace,
                    lift-revocation, list-api-keys, list-users, list-workspaces, logout, reset-password, revoke,
                    revoke-api-key, rotate-signing-key, update-user, update-workspace, whoami]
                workspace: {type: string}
                user_id: {type: string}
                key_id: {type: string}
                limit: {type: integer}
                after: {type: string}
                user:
                  type: object
                  description: sub, idp and groups are for explain
                  properties:
                    username: {type: string}
                    password: {type: string, format: password}
                    name: {type: string}
                    email: {type: string}
                    roles: {$ref: "#/components/schemas/Names"}
                    enabled: {type: boolean}
                    own_workspace_only: {type: boolean}
                    sub: {type: string}
                    idp: {type: string}
                    groups: {$ref: "#/components/schemas/Names"}
                key:
                  type: object
                  required: [name]
                  properties: {name: {type: string}, user_id: {type: string}, expires: {$ref: "#/components/schemas/Time"}}
                workspace_record: {$ref: "#/components/schemas/Workspace"}
                capability: {type: string}
                resource: {type: object, properties: {workspace: {type: string}, flow: {type: string}}}
                parameters: {type: object, additionalProperties: {type: string}}
      responses:
        "200":
          description: The fields that go with the operation
          content:
            application/json:
              schema:
                type: object
                properties:
                  user: {$ref: "#/components/schemas/User"}
                  users: {type: array, items: {$ref: "#/components/schemas/User"}}
                  next: {type: string, description: Pass it as after for more users}
                  temporary_password: {type: string}
                  api_key_plaintext: {type: string, description: Shown once}
                  api_key: {$ref: "#/components/schemas/APIKey"}
                  api_keys: {type: array, items: {$ref: "#/components/schemas/APIKey"}}
                  workspace: {$ref: "#/components/schemas/Workspace"}
                  workspaces: {type: array, items: {$ref: "#/components/schemas/Workspace"}}
                  signing_key_public: {type: string}
                  kid: {type: string}
                  allow: {type: boolean}
                  reasons: {$ref: "#/components/schemas/Names"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/socket:
    get:
      operationId: openSocket
      summary: The A2A, agent, agents, tasks and iam services on one WebSocket
      description: The credential may come in a frame instead. http.md describes the frames.
      security: [{}, {bearer: []}, {cookie: []}, {query: []}]
      responses:
        "101": {description: The socket is open}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/capabilities:
    get:
      operationId: listCapabilities
      summary: What the caller holds, for a front end to offer
      responses:
        "200":
          description: The caller and their capabilities
          content:
            application/json:
              schema:
                type: object
                required: [user, workspace, system, workspaces, agents]
                properties:
                  user: {$ref: "#/components/schemas/Person"}
                  source: {type: string, description: The kind of credential}
                  workspace: {type: string}
                  system: {$ref: "#/components/schemas/Names"}
                  workspaces: {type: object, additionalProperties: {$ref: "#/components/schemas/Names"}}
                  agents:
                    type: array
                    items: {type: object, required: [id, workspace], properties: {id: {type: string}, workspace: {type: string}}}
        default: {$ref: "#/components/responses/Error"}

  /api/v1/auth/login:
    get:
      operationId: beginSignOn
      summary: Begin single sign-on
      security: []
      parameters:
        - {name: redirect_uri, in: query, schema: {type: string}, description: "A configured target, or a loopback port"}
        - {name: state, in: query, schema: {type: string}, description: With a loopback port}
        - {name: code_challenge, in: query, schema: {type: string}, description: With a loopback port}
        - {name: code_challenge_method, in: query, schema: {const: S256}}
      responses:
        3XX: {description: To the identity provider}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: logIn
      summary: Log in with a password
      security: []
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [username, password]
              properties: {username: {type: string}, password: {type: string, format: password}, workspace: {type: string}}
      responses:
        "200":
          description: A login token
          content:
            application/json:
              schema:
                type: object
                required: [jwt, jwt_expires]
                properties: {jwt: {type: string}, jwt_expires: {$ref: "#/components/schemas/Time"}, must_change_password: {type: boolean}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/auth/callback:
    get:
      operationId: finishSignOn
      summary: Where the identity provider sends the browser back
      security: []
      parameters:
        - {name: code, in: query, schema: {type: string}}
        - {name: state, in: query, schema: {type: string}}
      responses:
        3XX: {description: "To the sign-in's target, with cookies"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/auth/refresh:
    post:
      operationId: refresh
      summary: Get tokens for a refresh token, its cookie, or a code from a loopback sign-in
      security: []
      requestBody:
        content:
          application/json:
            schema:
              type: object
              properties: {refresh_token: {type: string}, code: {type: string}, code_verifier: {type: string}}
      responses:
        "200":
          description: The tokens. A request by cookie gets cookies, and only expires_in
          content:
            application/json:
              schema:
                type: object
                properties: {access_token: {type: string}, refresh_token: {type: string}, token_type: {type: string}, expires_in: {type: integer}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/auth/bootstrap:
    post:
      operationId: bootstrap
      summary: Become the first admin, where iam.bootstrap is first_caller
      security: []
      responses:
        "200":
          description: The admin's API key, shown once
          content:
            application/json:
              schema:
                type: object
                required: [bootstrap_admin_user_id, bootstrap_admin_api_key]
                properties: {bootstrap_admin_user_id: {type: string}, bootstrap_admin_api_key: {type: string}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/auth/change-password:
    post:
      operationId: changePassword
      summary: Change the caller's password
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [new_password]
              properties: {current_password: {type: string, format: password}, new_password: {type: string, format: password}}
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/auth/logout:
    post:
      operationId: logOut
      summary: Revoke the sign-in, and clear its cookies
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/config:
    get:
      operationId: getConfig
      summary: What a front end needs to sign in
      security: []
      responses:
        "200":
          description: The settings
          content:
            application/json:
              schema:
                type: object
                required: [frontend_use_authorization, frontend_auth_login_url, frontend_redirect_url]
                properties:
                  frontend_use_authorization: {type: boolean}
                  frontend_auth_login_url: {type: string}
                  frontend_redirect_url: {type: string}
  /api/v1/csrf-token:
    get:
      operationId: getCSRFToken
      summary: The value of X-CSRF-Token for the request's cookie
      security: []
      responses:
        "200":
          description: The token
          content:
            application/json:
              schema: {type: object, required: [csrf_token], properties: {csrf_token: {type: string}, has_cookie: {type: boolean}}}
  /.well-known/jwks.json:
    get:
      operationId: getKeys
      summary: This gateway's public keys
      security: []
      responses:
        "200":
          description: A JWK set
          content: {application/json: {schema: {$ref: "#/components/schemas/KeySet"}}}
        default: {$ref: "#/components/responses/Error"}

  /api/v1/platform/mesh:
    get:
      operationId: getMesh
      summary: The components that are declared or heard, with their keys
      responses:
        "200":
          description: The mesh as this gateway sees it
          content:
            application/json:
              schema:
                type: object
                required: [namespace, gateway, now, components]
                properties:
                  namespace: {type: string}
                  gateway: {type: string}
                  now: {$ref: "#/components/schemas/Time"}
                  components: {type: array, items: {$ref: "#/components/schemas/Component"}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/platform/cards:
    get:
      operationId: listCards
      summary: The Trust Cards that this gateway has heard
      responses:
        "200":
          description: One card for each replica
          content:
            application/json:
              schema: {type: object, required: [cards], properties: {cards: {type: array, items: {$ref: "#/components/schemas/TrustCard"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/platform/revocations:
    get:
      operationId: listRevocations
      summary: The revocation list that this gateway enforces
      responses:
        "200":
          description: The list
          content:
            application/json:
              schema:
                type: object
                required: [version, revocations]
                properties:
                  version: {type: integer}
                  revocations: {type: array, items: {$ref: "#/components/schemas/Revocation"}}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: revoke
      summary: Add to the revocation list, or lift an entry
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [kind, name]
              properties:
                kind: {$ref: "#/components/schemas/RevocationKind"}
                name: {type: string}
                idp: {type: string, description: Narrows a user to one identity provider}
                lift: {type: boolean}
      responses:
        "200":
          description: The entry, unless it was lifted
          content:
            application/json:
              schema: {type: object, properties: {revocation: {$ref: "#/components/schemas/Revocation"}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/platform/refusals:
    get:
      operationId: listRefusals
      summary: Recent refusals across the mesh, newest first
      responses:
        "200":
          description: The refusals
          content:
            application/json:
              schema: {type: object, required: [refusals], properties: {refusals: {type: array, items: {$ref: "#/components/schemas/Refusal"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/platform/audit:
    get:
      operationId: searchAudit
      summary: Search or export the audit trail
      parameters:
        - {name: user, in: query, schema: {type: string}}
        - {name: task, in: query, schema: {type: string}}
        - {name: request, in: query, schema: {type: string}}
        - {name: kind, in: query, schema: {$ref: "#/components/schemas/EventKind"}}
        - {name: since, in: query, schema: {$ref: "#/components/schemas/Time"}}
        - {name: until, in: query, schema: {$ref: "#/components/schemas/Time"}}
        - {name: order, in: query, schema: {enum: [newest, oldest]}}
        - {name: limit, in: query, schema: {type: integer, minimum: 1}}
        - {name: page_token, in: query, schema: {type: string}}
        - {name: format, in: query, schema: {enum: [json, jsonl]}}
      responses:
        "200":
          description: A page of events or, as jsonl, every event on a line of its own
          content:
            application/json:
              schema:
                type: object
                required: [events]
                properties:
                  events: {type: array, items: {$ref: "#/components/schemas/Event"}}
                  next_page_token: {type: string}
            application/jsonl: {}
        default: {$ref: "#/components/responses/Error"}

  /health:
    get: {operationId: health, summary: The same as /healthz, security: [], responses: {"200": {$ref: "#/components/responses/Status"}}}
  /api/v1/platform/health:
    get: {operationId: platformHealth, summary: The same as /healthz, security: [], responses: {"200": {$ref: "#/components/responses/Status"}}}
  /healthz:
    get: {operationId: healthz, summary: Whether the process serves, security: [], responses: {"200": {$ref: "#/components/responses/Status"}}}
  /readyz:
    get:
      operationId: readyz
      summary: Whether the gateway can take tasks
      security: []
      responses:
        "200": {$ref: "#/components/responses/Status"}
        "503": {$ref: "#/components/responses/Status"}
  /metrics:
    get:
      operationId: metrics
      summary: Prometheus metrics
      responses:
        "200": {description: The metrics, content: {text/plain: {}}}
        default: {$ref: "#/components/responses/Error"}
  /:
    get: {operationId: console, summary: The web console, security: [], responses: {"200": {description: Its page, content: {text/html: {}}}}}
  /console/{file}:
    parameters: [{name: file, in: path, required: true, schema: {type: string}}]
    get:
      operationId: consoleFile
      summary: A file of the web console
      security: []
      responses:
        "200": {description: The file, content: {text/javascript: {}, text/css: {}, image/svg+xml: {}}}
        "404": {description: There is no such file, content: {text/plain: {}}}

components:
  securitySchemes:
    bearer: {type: http, scheme: bearer, description: "An API key, a login or access token, or the identity provider's token"}
    cookie: {type: apiKey, in: cookie, name: access_token}
    query: {type: apiKey, in: query, name: token}
  parameters:
    Agent: {name: agent, in: path, required: true, schema: {type: string}}
    A2AVersion: {name: A2A-Version, in: header, schema: {enum: ["1.0", "0.3"], default: "0.3"}}
  requestBodies:
    A2A:
      required: true
      content:
        application/json:
          schema:
            type: object
            required: [jsonrpc, method]
            properties:
              jsonrpc: {const: "2.0"}
              id: {type: [string, number]}
              method: {type: string, examples: [SendMessage, SendStreamingMessage, GetTask, ListTasks, CancelTask, SubscribeToTask]}
              params: {type: object, description: As A2A specifies for the method}
  responses:
    A2A:
      description: A result or one of A2A's errors; for a streaming method, server-sent events of them
      content:
        application/json: {schema: {$ref: "#/components/schemas/RPCResponse"}}
        text/event-stream: {}
    A2AError:
      description: 401 and 403 are as elsewhere, and other statuses carry a JSON-RPC error
      content:
        application/json:
          schema: {anyOf: [{$ref: "#/components/schemas/Error"}, {$ref: "#/components/schemas/RPCResponse"}]}
    AgentCard:
      description: An agent card that clients of A2A 1.0 and 0.3 both read
      content: {application/json: {schema: {type: object, required: [name]}}}
    Done:
      description: It is done
      content: {application/json: {schema: {type: object, properties: {}}}}
    Status:
      description: ok, or the cause
      content: {application/json: {schema: {type: object, required: [status], properties: {status: {type: string}}}}}
    Error:
      description: A refusal or a failure
      content: {application/json: {schema: {$ref: "#/components/schemas/Error"}}}
  schemas:
    Time: {type: string, format: date-time}
    Names: {type: array, items: {type: string}}
    State: {type: string, examples: [submitted, working, input-required, auth-required, completed, failed, canceled, rejected]}
    Error:
      type: object
      required: [error]
      properties:
        error:
          oneOf:
            - enum: [auth failure, access denied]
            - type: object
              required: [type, message]
              properties:
                type: {type: string}
                message: {type: string}
                reason: {type: string}
                task_id: {type: string}
                retry_after: {type: integer, description: Seconds}
    RPCResponse:
      type: object
      required: [jsonrpc]
      properties:
        jsonrpc: {const: "2.0"}
        id: {type: [string, number, "null"]}
        result: {type: object, description: As A2A specifies for the method}
        error: {type: object, required: [code, message], properties: {code: {type: integer}, message: {type: string}, data: {}}}
    Person:
      type: object
      required: [sub]
      properties: {sub: {type: string}, idp: {type: string}, name: {type: string}, email: {type: string}}
    Agent:
      type: object
      required: [id, workspace, url, calls]
      properties:
        id: {type: string}
        workspace: {type: string}
        url: {type: string}
        calls: {$ref: "#/components/schemas/Names"}
        card: {type: object, description: "Its A2A card, from get, if it is running"}
    Task:
      type: object
      description: A list leaves out answer and the fields after it
      required: [id, context_id, agent, workspace, owner, state, created, updated]
      properties:
        id: {type: string}
        context_id: {type: string}
        agent: {type: string}
        workspace: {type: string}
        owner: {$ref: "#/components/schemas/Person"}
        state: {$ref: "#/components/schemas/State"}
        reason: {type: string}
        created: {$ref: "#/components/schemas/Time"}
        updated: {$ref: "#/components/schemas/Time"}
        answer: {type: string}
        receipt: {type: string}
        signed_reply: {type: string}
        delegations: {description: The metadata trustmesh/delegations}
        chain: {$ref: "#/components/schemas/Link"}
        a2a: {type: object, description: The whole task in A2A 1.0}
    Link:
      type: object
      description: One step of a task's authority, with the steps that follow from it
      required: [to, kind, task_id, state, evidence, witness]
      properties:
        to: {type: string}
        kind: {enum: [agent, hub, node]}
        task_id: {type: string}
        signer: {type: string}
        key: {type: string}
        scopes: {$ref: "#/components/schemas/Names"}
        service: {type: string}
        calls: {type: integer}
        state: {$ref: "#/components/schemas/State"}
        reason: {type: string}
        meaning: {type: string}
        fix: {type: string}
        evidence: {enum: [verified, observed, reported]}
        witness: {type: string}
        links: {type: array, items: {$ref: "#/components/schemas/Link"}}
        cut: {type: boolean}
    User:
      type: object
      required: [id]
      properties:
        id: {type: string}
        idp: {type: string, description: "From whoami, for a user of whom the regime keeps no record"}
        username: {type: string}
        workspace: {type: string}
        name: {type: string}
        email: {type: string}
        roles: {$ref: "#/components/schemas/Names"}
        enabled: {type: boolean}
        own_workspace_only: {type: boolean}
        must_change_password: {type: boolean}
        created: {$ref: "#/components/schemas/Time"}
    APIKey:
      type: object
      required: [id, user_id, name, prefix, created]
      properties:
        id: {type: string}
        user_id: {type: string}
        name: {type: string}
        prefix: {type: string}
        created: {$ref: "#/components/schemas/Time"}
        expires: {$ref: "#/components/schemas/Time"}
    Workspace:
      type: object
      required: [id]
      properties: {id: {type: string}, name: {type: string}, enabled: {type: boolean}, created: {$ref: "#/components/schemas/Time"}}
    KeySet:
      type: object
      required: [keys]
      properties: {keys: {type: array, items: {type: object, required: [kty, kid]}}}
    TrustCard:
      type: object
      required: [component_type, component_id, namespace, jwks, issued_at, expires_at]
      properties:
        component_type: {type: string}
        component_id: {type: string}
        namespace: {type: string}
        instance: {type: string}
        jwks: {$ref: "#/components/schemas/KeySet"}
        issued_at: {type: number}
        expires_at: {type: number}
        features: {type: array, items: {type: string, examples: [control, renewal, replica]}}
        iam: {type: string}
    Component:
      type: object
      required: [type, id, calls, declared, revoked, replicas]
      properties:
        type: {type: string}
        id: {type: string}
        workspace: {type: string}
        calls: {$ref: "#/components/schemas/Names"}
        declared: {type: boolean, description: False for one that is known only by its card}
        revoked: {type: boolean}
        replicas:
          type: array
          items:
            type: object
            properties:
              instance: {type: string}
              issued: {$ref: "#/components/schemas/Time"}
              lapses: {$ref: "#/components/schemas/Time"}
              keys:
                type: array
                items: {type: object, properties: {kid: {type: string}, thumbprint: {type: string}, revoked: {type: boolean}}}
    RevocationKind: {enum: [user, task, token, component, key, peer]}
    Revocation:
      type: object
      required: [kind, name, at]
      properties:
        kind: {$ref: "#/components/schemas/RevocationKind"}
        name: {type: string}
        idp: {type: string}
        at: {$ref: "#/components/schemas/Time"}
        until: {$ref: "#/components/schemas/Time"}
    Refusal:
      type: object
      required: [time, component, reason, count, meaning, fix]
      properties:
        time: {$ref: "#/components/schemas/Time"}
        component: {type: string}
        instance: {type: string}
        reason: {type: string}
        task_id: {type: string}
        detail: {type: string}
        count: {type: integer}
        meaning: {type: string}
        fix: {type: string}
    EventKind: {enum: [sign-in, decision, management, revocation]}
    Event:
      type: object
      required: [id, time, kind, operation, outcome, request_id, gateway]
      properties:
        id: {type: string}
        time: {$ref: "#/components/schemas/Time"}
        kind: {$ref: "#/components/schemas/EventKind"}
        operation: {type: string}
        outcome: {enum: [allowed, denied, done, failed]}
        request_id: {type: string}
        task_id: {type: string}
        gateway: {type: string}
        remote: {type: string}
        user: {type: string}
        idp: {type: string}
        principal: {type: string}
        source: {type: string}
        token_id: {type: string}
        capabilities: {$ref: "#/components/schemas/Names"}
        workspace: {type: string}
        agent: {type: string}
        target: {type: string}
        detail: {type: string}
