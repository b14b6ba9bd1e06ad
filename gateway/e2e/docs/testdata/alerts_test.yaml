# For each rule, the instance "bad" must fire and the instance "good" must not.
rule_files: [../../../../docs/deploy/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="signalbox",instance="bad"}', values: 0x30}
      - {series: 'up{job="signalbox",instance="good"}', values: 1x30}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="SignalboxDown", alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'signalbox_nats_connected{instance="bad"}', values: 0x30}
      - {series: 'signalbox_nats_connected{instance="good"}', values: 1x30}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="SignalboxNATSUnreachable", alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'signalbox_nats_errors_total{reason="permission",instance="bad"}', values: 0+1x30}
      - {series: 'signalbox_nats_errors_total{reason="permission",instance="good"}', values: 3x30}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="SignalboxNATSRefuses", alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'signalbox_cluster_incompatible{instance="bad"}', values: 1x30}
      - {series: 'signalbox_cluster_incompatible{instance="good"}', values: 0x30}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="SignalboxIncompatibleNode", alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'signalbox_store_losses_total{stream="queues",instance="bad"}', values: 1x30}
      - {series: 'signalbox_store_losses_total{stream="queues",instance="good"}', values: 0x30}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="SignalboxStoreLostWrites", alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'signalbox_store_full{instance="bad"}', values: 1x30}
      - {series: 'signalbox_store_full{instance="good"}', values: 0x30}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="SignalboxStoreFull", alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'signalbox_store_bytes{stream="queues",instance="bad"}', values: 81x30}
      - {series: 'signalbox_store_bytes{stream="queues",instance="good"}', values: 79x30}
      - {series: 'signalbox_store_limit_bytes{instance="bad"}', values: 100x30}
      - {series: 'signalbox_store_limit_bytes{instance="good"}', values: 100x30}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="SignalboxStoreNearlyFull", alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'signalbox_store_queues{instance="bad"}', values: 81x30}
      - {series: 'signalbox_store_queues{instance="good"}', values: 79x30}
      - {series: 'signalbox_store_limit_queues{instance="bad"}', values: 100x30}
      - {series: 'signalbox_store_limit_queues{instance="good"}', values: 100x30}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="SignalboxManyQueues", alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'signalbox_store_disk_free_bytes{instance="bad"}', values: 900000000x30}
      - {series: 'signalbox_store_disk_free_bytes{instance="good"}', values: 2000000000x30}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="SignalboxDiskLow", alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'signalbox_store_request_duration_seconds_bucket{le="0.1",instance="bad"}', values: 0+90x30}
      - {series: 'signalbox_store_request_duration_seconds_bucket{le="0.1",instance="good"}', values: 0+100x30}
      - {series: 'signalbox_store_request_duration_seconds_bucket{le="5",instance="bad"}', values: 0+100x30}
      - {series: 'signalbox_store_request_duration_seconds_bucket{le="5",instance="good"}', values: 0+100x30}
      - {series: 'signalbox_store_request_duration_seconds_bucket{le="+Inf",instance="bad"}', values: 0+100x30}
      - {series: 'signalbox_store_request_duration_seconds_bucket{le="+Inf",instance="good"}', values: 0+100x30}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="SignalboxStoreSlow", alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'signalbox_loop_delay_seconds_bucket{le="0.01",instance="bad"}', values: 0+90x30}
      - {series: 'signalbox_loop_delay_seconds_bucket{le="0.01",instance="good"}', values: 0+100x30}
      - {series: 'signalbox_loop_delay_seconds_bucket{le="1",instance="bad"}', values: 0+100x30}
      - {series: 'signalbox_loop_delay_seconds_bucket{le="1",instance="good"}', values: 0+100x30}
      - {series: 'signalbox_loop_delay_seconds_bucket{le="+Inf",instance="bad"}', values: 0+100x30}
      - {series: 'signalbox_loop_delay_seconds_bucket{le="+Inf",instance="good"}', values: 0+100x30}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="SignalboxLoopsDelayed", alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'signalbox_refusals_total{reason="connections",instance="bad"}', values: 0+1x30}
      - {series: 'signalbox_refusals_total{reason="connections",instance="good"}', values: 3x30}
      - {series: 'signalbox_refusals_total{reason="origin",instance="bad"}', values: 0+1x30}
      - {series: 'signalbox_refusals_total{reason="origin",instance="good"}', values: 0+1x30}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="SignalboxNodeFull", alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'signalbox_engines_down{instance="bad"}', values: 1x30}
      - {series: 'signalbox_engines_down{instance="good"}', values: 0x30}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="SignalboxEngineDown", alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'signalbox_engine_unheard_patterns{instance="bad"}', values: 1x30}
      - {series: 'signalbox_engine_unheard_patterns{instance="good"}', values: 0x30}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="SignalboxEngineUnheard", alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'signalbox_tls_certificate_expiry_timestamp_seconds{instance="bad"}', values: 1123200x30}
      - {series: 'signalbox_tls_certificate_expiry_timestamp_seconds{instance="good"}', values: 1296000x30}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="SignalboxCertificateExpires", alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'signalbox_panics_total{instance="bad"}', values: 0+1x30}
      - {series: 'signalbox_panics_total{instance="good"}', values: 1x30}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="SignalboxPanicked", alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'signalbox_jwks_fetches_total{outcome="failed",instance="bad"}', values: 0+1x30}
      - {series: 'signalbox_jwks_fetches_total{outcome="failed",instance="good"}', values: 3x30}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="SignalboxKeysUnreachable", alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'signalbox_auth_calls_total{outcome="failed",instance="bad"}', values: 0+1x30}
      - {series: 'signalbox_auth_calls_total{outcome="failed",instance="good"}', values: 3x30}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="SignalboxAuthURLFails", alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'signalbox_webhook_events_total{outcome="dropped",instance="bad"}', values: 0+1x30}
      - {series: 'signalbox_webhook_events_total{outcome="dropped",instance="good"}', values: 3x30}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="SignalboxWebhooksDropped", alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'signalbox_store_clock_offset_seconds{instance="bad"}', values: -60x30}
      - {series: 'signalbox_store_clock_offset_seconds{instance="good"}', values: 2x30}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="SignalboxClockOff", alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]
