# Prometheus alert rules for Signalbox. They expect the scrape job to be called signalbox.
groups:
  - name: signalbox
    rules:
      - alert: SignalboxDown
        expr: up{job="signalbox"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Prometheus cannot reach this gateway.
      - alert: SignalboxNATSUnreachable
        expr: signalbox_nats_connected == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: This gateway cannot reach NATS. It refuses writes, and does not hear the other gateways.
      - alert: SignalboxNATSRefuses
        expr: increase(signalbox_nats_errors_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: NATS has refused this gateway something. The log names the limit or permission.
      - alert: SignalboxIncompatibleNode
        expr: signalbox_cluster_incompatible == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: A gateway of an incompatible release uses the same NATS prefix.
      - alert: SignalboxStoreLostWrites
        expr: signalbox_store_losses_total > 0
        labels: {severity: critical}
        annotations:
          summary: The store has lost writes that it had acknowledged.
      - alert: SignalboxStoreFull
        expr: signalbox_store_full == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The store is full, and refuses new data.
      - alert: SignalboxStoreNearlyFull
        expr: signalbox_store_bytes{stream=~"queues|subscribers"} / ignoring(stream) group_left signalbox_store_limit_bytes > 0.8
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A stream has passed 80% of --max-store-bytes.
      - alert: SignalboxManyQueues
        expr: signalbox_store_queues / signalbox_store_limit_queues > 0.8
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The number of queues has passed 80% of --max-queues.
      - alert: SignalboxDiskLow
        expr: signalbox_store_disk_free_bytes < 1e9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The disk of --data-dir has less than 1 GB free.
      - alert: SignalboxStoreSlow
        expr: histogram_quantile(0.99, rate(signalbox_store_request_duration_seconds_bucket[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: One store request in a hundred takes over a second.
      - alert: SignalboxClockOff
        expr: abs(signalbox_store_clock_offset_seconds) > 10
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: This gateway's clock is over 10 seconds from that of NATS.
      - alert: SignalboxLoopsDelayed
        expr: histogram_quantile(0.99, rate(signalbox_loop_delay_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Work waits over 100 ms for the event loops. The gateway needs more CPU.
      - alert: SignalboxNodeFull
        expr: increase(signalbox_refusals_total{reason=~"connections|queue_bytes|total_.*"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: This gateway refuses clients or messages because it has reached a limit.
      - alert: SignalboxEngineDown
        expr: signalbox_engines_down > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Redis or another engine is unreachable. What is published there is lost.
      - alert: SignalboxEngineUnheard
        expr: signalbox_engine_unheard_patterns > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: What Redis or another engine publishes on stored topics is not stored, and their clients do not recover.
      - alert: SignalboxCertificateExpires
        expr: signalbox_tls_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: The TLS certificate expires within 14 days.
      - alert: SignalboxPanicked
        expr: increase(signalbox_panics_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The gateway has contained a panic. The log has its stack.
      - alert: SignalboxKeysUnreachable
        expr: increase(signalbox_jwks_fetches_total{outcome="failed"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The keys of --jwt-jwks-url cannot be fetched. The last good ones stay in use.
      - alert: SignalboxAuthURLFails
        expr: increase(signalbox_auth_calls_total{outcome="failed"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Calls to --auth-url fail, and their clients get 503.
      - alert: SignalboxWebhooksDropped
        expr: increase(signalbox_webhook_events_total{outcome="dropped"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Events for --webhook-url have been dropped.
