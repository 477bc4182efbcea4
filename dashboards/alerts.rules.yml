# Replicas are compared within a job, so give each deployment of limpet its own.
groups:
  - name: limpet
    rules:
      - alert: LimpetBackendDown
        # A drained backend may be stopped on purpose.
        expr: min by (job, pool, backend) (limpet_backend_up and limpet_backend_weight > 0) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.backend }} in {{ $labels.pool }} is down; the status page says why."

      - alert: LimpetCacheMustBeEmptied
        # One replica's word is enough, since each keeps only the purges that were sent to it.
        expr: max by (job, pool, backend) (limpet_backend_must_be_emptied) == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.backend }} in {{ $labels.pool }} has missed purges and may serve old objects; empty it."

      - alert: LimpetPoolFailingOpen
        expr: max by (job, pool) (limpet_pool_failing_open) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No backend in {{ $labels.pool }} is healthy; check them and the health check."

      - alert: LimpetPoolHasNobody
        expr: |
          max by (job, pool) (limpet_pool_failing_open) == 0
          unless on (job, pool) (limpet_backend_up == 1 and limpet_backend_weight > 0)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.pool }} has nobody; requests get 503 or go to its fallback."

      - alert: LimpetSustainedOverflow
        expr: |
          sum by (job, pool) (rate(limpet_backend_picks_total{reason="overflow"}[5m]))
          / sum by (job, pool) (rate(limpet_backend_picks_total[5m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Over 10% of {{ $labels.pool }} overflows; look for a hot key or a slow cache."

      - alert: LimpetReplicasDisagree
        expr: count by (job, pool) (count by (job, pool, fingerprint) (limpet_pool_placement_info)) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Replicas place the keys of {{ $labels.pool }} differently; compare config, DNS and drains."

      - alert: LimpetReloadFailed
        expr: limpet_config_last_reload_successful == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} runs an old config; its log has the error."

      - alert: LimpetDnsStale
        expr: limpet_pool_dns_stale_seconds > 300
        labels: {severity: warning}
        annotations:
          summary: "DNS for {{ $labels.pool }} is failing on {{ $labels.instance }}; the last good members serve."

      - alert: LimpetLogLinesDropped
        expr: increase(limpet_log_dropped_total[10m]) > 0 or increase(limpet_access_log_dropped_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} loses log lines; check the reader, the disk and the file's owner."
