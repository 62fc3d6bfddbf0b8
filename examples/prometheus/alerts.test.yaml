# For `promtool test rules`: a healthy agent raises nothing, and each fault raises its alert.
rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'trustmesh_ready{component="good"}', values: 1x20}
      - {series: 'trustmesh_broker_connected{component="good"}', values: 1x20}
      - {series: 'trustmesh_card_age_seconds{component="good"}', values: 60x20}
      - {series: 'trustmesh_card_remaining_seconds{component="good"}', values: 240x20}
      - {series: 'trustmesh_revocation_list_age_seconds{component="good"}', values: 60x20}
      - {series: 'trustmesh_revocation_list_max_age_seconds{component="good"}', values: 900x20}
      - {series: 'trustmesh_verifications_total{component="good",check="request",result="ok"}', values: 0+100x20}
      - {series: 'trustmesh_verifications_total{component="good",check="request",result="missing_scope"}', values: 0+5x20}

      - {series: 'up{job="trustmesh",component="bad"}', values: 0x20}
      - {series: 'trustmesh_node_hub_connected{component="bad"}', values: 0x20}
      - {series: 'trustmesh_ready{component="bad"}', values: 0x20}
      - {series: 'trustmesh_broker_connected{component="bad"}', values: 0x20}
      - {series: 'trustmesh_broker_events_total{component="bad",event="dropped"}', values: 0+1x20}
      - {series: 'trustmesh_card_age_seconds{component="bad"}', values: 0+60x20}
      - {series: 'trustmesh_card_remaining_seconds{component="bad"}', values: 300-60x5 0x14}
      - {series: 'trustmesh_registry_cards{component="bad",type="agent",owner="gateway"}', values: 0x20}
      - {series: 'trustmesh_revocation_list_age_seconds{component="bad"}', values: 0+60x20}
      - {series: 'trustmesh_revocation_list_max_age_seconds{component="bad"}', values: 900x20}
      - {series: 'trustmesh_verifications_total{component="bad",check="request",result="bad_signature"}', values: 0x10 1x9}
      - {series: 'trustmesh_verifications_total{component="bad",check="request",result="stale"}', values: 0+10x20}
      - {series: 'trustmesh_reported_refusals_total{component="bad",reason="bad_signature"}', values: 0x10 1x9}
      - {series: 'trustmesh_verification_duration_seconds_bucket{component="bad",check="request",le="0.05"}', values: 0x20}
      - {series: 'trustmesh_verification_duration_seconds_bucket{component="bad",check="request",le="0.25"}', values: 0+10x20}
      - {series: 'trustmesh_verification_duration_seconds_bucket{component="bad",check="request",le="+Inf"}', values: 0+10x20}
      - {series: 'trustmesh_task_failures_total{component="bad",type="gateway",reason="agent_lost"}', values: 0+1x20}
      - {series: 'trustmesh_http_request_duration_seconds_count{component="bad",code="503"}', values: 0+10x20}
    promql_expr_test:
      - expr: count(ALERTS{component="good"}) or vector(0)
        eval_time: 15m
        exp_samples: [{labels: "{}", value: 0}]
      - expr: count(count by (alertname) (ALERTS{alertstate="firing"}))
        eval_time: 15m
        exp_samples: [{labels: "{}", value: 15}]
