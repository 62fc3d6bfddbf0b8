# Alert rules for a trustmesh. docs/monitoring.md explains the metrics.
# After a change: promtool test rules alerts.test.yaml
groups:
  - name: trustmesh
    rules:
      - alert: TrustmeshDown
        expr: up{job="trustmesh"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes"
          description: Check that the process runs. At a gateway's own listener, check the credential too.

      - alert: TrustmeshNotReady
        expr: trustmesh_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.component }} takes no work"
          description: Its /readyz gives the cause.

      - alert: TrustmeshBrokerAway
        expr: trustmesh_broker_connected == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.component }} cannot reach the broker"
          description: Run trustmesh doctor on its machine.

      - alert: TrustmeshMessagesLost
        expr: increase(trustmesh_broker_events_total{event=~"dropped|publish_denied"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.component }} lost messages: {{ $labels.event }}"
          description: For dropped, add a replica. For publish_denied, its log names the topic that the ACL lacks.

      - alert: TrustmeshCardLapsing
        expr: trustmesh_card_age_seconds > trustmesh_card_remaining_seconds
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The Trust Card of {{ $labels.component }} is not being renewed"
          description: Once it lapses, all that the component signs is refused. Check its connection and its ACL.

      - alert: TrustmeshNoGateway
        expr: trustmesh_registry_cards{type="agent", owner="gateway"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.component }} trusts no gateway"
          description: It refuses every task. Check that a gateway runs, and that the agent may read Trust Cards.

      - alert: TrustmeshRevocationListAgeing
        expr: trustmesh_revocation_list_age_seconds > trustmesh_revocation_list_max_age_seconds / 2
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The revocation list of {{ $labels.component }} is half-way to stale"
          description: At the maximum age it refuses every request. Check the iam component.

      - alert: TrustmeshNodeOffItsHub
        expr: trustmesh_node_hub_connected == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The node at {{ $labels.instance }} does not hear its hub"
          description: It goes on serving, but learns of no new ban or revocation. Check the hub.

      - alert: TrustmeshForgery
        expr: |
          sum by (component, result) (increase(trustmesh_verifications_total{check="request",
            result=~"bad_signature|not_a_gateway|broken_chain|message_mismatch|wrong_recipient"}[10m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.component }} refused a forged or altered request: {{ $labels.result }}"
          description: Only a broker login can send one. trustmesh acl who-can lists who may publish to it.

      - alert: TrustmeshForgeryReported
        expr: |
          max by (reason) (increase(trustmesh_reported_refusals_total{
            reason=~"bad_signature|not_a_gateway|broken_chain|message_mismatch|wrong_recipient"}[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "An agent or a hub reported a forged or altered request: {{ $labels.reason }}"
          description: This covers agents that are not scraped. The console's list of refusals names the component.

      - alert: TrustmeshClockSkew
        expr: sum by (component) (increase(trustmesh_verifications_total{result=~"not_yet_valid|stale"}[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.component }} refuses requests over their dates"
          description: Its clock or a signer's is wrong. Run trustmesh doctor on both machines.

      - alert: TrustmeshManyRefusals
        expr: |
          sum by (component, check) (rate(trustmesh_verifications_total{result!="ok"}[10m]))
            / sum by (component, check) (rate(trustmesh_verifications_total[10m])) > 0.25
          and sum by (component, check) (increase(trustmesh_verifications_total{result!="ok"}[10m])) > 20
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.component }} refuses over a quarter of what it checks"
          description: The console's list of refusals gives each reason and its fix.

      - alert: TrustmeshSlowVerification
        expr: |
          histogram_quantile(0.99, sum by (component, le) (rate(trustmesh_verification_duration_seconds_bucket{check="request"}[10m]))) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.component }} takes over 50 ms to verify a request"
          description: Verifying uses only the processor, so the machine is short of it.

      - alert: TrustmeshAgentsFailing
        expr: |
          sum by (component, reason) (increase(trustmesh_task_failures_total{type="gateway",
            reason=~"agent_full|agent_unreachable|agent_lost|agent_panicked|call_not_allowed"}[10m])) > 3
        labels: {severity: warning}
        annotations:
          summary: "Tasks from {{ $labels.component }} fail with {{ $labels.reason }}"
          description: Each task's status names the agent.

      - alert: TrustmeshHTTPErrors
        expr: |
          sum by (component) (rate(trustmesh_http_request_duration_seconds_count{code=~"5.."}[5m]))
            / sum by (component) (rate(trustmesh_http_request_duration_seconds_count[5m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.component }} answers over 5% of requests with an error"
          description: A 503 means that the IAM service or a database is away. Its log says which.
