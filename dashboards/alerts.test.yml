# promtool test rules alerts.test.yml
rule_files: [alerts.rules.yml]
evaluation_interval: 1m
tests:
  - name: a backend in use is down, and a drained one is ignored
    interval: 1m
    input_series:
      - {series: 'limpet_backend_up{pool="p",backend="a"}', values: 1x4 0x10}
      - {series: 'limpet_backend_weight{pool="p",backend="a"}', values: 1x15}
      - {series: 'limpet_backend_up{pool="p",backend="b"}', values: 0x15}
      - {series: 'limpet_backend_weight{pool="p",backend="b"}', values: 0x15}
    alert_rule_test:
      - {alertname: LimpetBackendDown, eval_time: 6m}
      - alertname: LimpetBackendDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, pool: p, backend: a}
            exp_annotations:
              summary: "a in p is down; the status page says why."
  - name: one of two replicas knows that a cache has missed purges
    interval: 1m
    input_series:
      - {series: 'limpet_backend_must_be_emptied{instance="1",pool="p",backend="a"}', values: 0x4 1x10}
      - {series: 'limpet_backend_must_be_emptied{instance="2",pool="p",backend="a"}', values: 0x15}
    alert_rule_test:
      - {alertname: LimpetCacheMustBeEmptied, eval_time: 4m}
      - alertname: LimpetCacheMustBeEmptied
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, pool: p, backend: a}
            exp_annotations:
              summary: "a in p has missed purges and may serve old objects; empty it."
  - name: a pool fails open
    interval: 1m
    input_series:
      - {series: 'limpet_pool_failing_open{pool="p"}', values: 0x4 1x10}
    alert_rule_test:
      - {alertname: LimpetPoolFailingOpen, eval_time: 4m}
      - alertname: LimpetPoolFailingOpen
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, pool: p}
            exp_annotations:
              summary: "No backend in p is healthy; check them and the health check."
  - name: a pool that rejects loses its last backend
    interval: 1m
    input_series:
      - {series: 'limpet_pool_failing_open{pool="p"}', values: 0x15}
      - {series: 'limpet_backend_up{pool="p",backend="a"}', values: 1x4 0x10}
      - {series: 'limpet_backend_weight{pool="p",backend="a"}', values: 1x15}
    alert_rule_test:
      - {alertname: LimpetPoolHasNobody, eval_time: 4m}
      - alertname: LimpetPoolHasNobody
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, pool: p}
            exp_annotations:
              summary: "p has nobody; requests get 503 or go to its fallback."
  - name: heavy overflow lasts, and light overflow is ignored
    interval: 1m
    input_series:
      - {series: 'limpet_backend_picks_total{pool="p",reason="home"}', values: 0+80x30}
      - {series: 'limpet_backend_picks_total{pool="p",reason="overflow"}', values: 0+20x30}
      - {series: 'limpet_backend_picks_total{pool="q",reason="home"}', values: 0+95x30}
      - {series: 'limpet_backend_picks_total{pool="q",reason="overflow"}', values: 0+5x30}
    alert_rule_test:
      - {alertname: LimpetSustainedOverflow, eval_time: 10m}
      - alertname: LimpetSustainedOverflow
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, pool: p}
            exp_annotations:
              summary: "Over 10% of p overflows; look for a hot key or a slow cache."
  - name: two fingerprints outlast a roll-out
    interval: 1m
    input_series:
      - {series: 'limpet_pool_placement_info{pool="p",instance="a",fingerprint="1"}', values: 1x15}
      - {series: 'limpet_pool_placement_info{pool="p",instance="b",fingerprint="2"}', values: 1x15}
      - {series: 'limpet_pool_placement_info{pool="q",instance="a",fingerprint="3"}', values: 1x15}
      - {series: 'limpet_pool_placement_info{pool="q",instance="b",fingerprint="3"}', values: 1x15}
    alert_rule_test:
      - {alertname: LimpetReplicasDisagree, eval_time: 3m}
      - alertname: LimpetReplicasDisagree
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, pool: p}
            exp_annotations:
              summary: "Replicas place the keys of p differently; compare config, DNS and drains."
  - name: a reload fails
    interval: 1m
    input_series:
      - {series: 'limpet_config_last_reload_successful{instance="a"}', values: 1x4 0x10}
    alert_rule_test:
      - {alertname: LimpetReloadFailed, eval_time: 4m}
      - alertname: LimpetReloadFailed
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: "a runs an old config; its log has the error."
  - name: DNS fails for five minutes
    interval: 1m
    input_series:
      - {series: 'limpet_pool_dns_stale_seconds{pool="p",instance="a"}', values: 0+60x10}
    alert_rule_test:
      - {alertname: LimpetDnsStale, eval_time: 4m}
      - alertname: LimpetDnsStale
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, pool: p, instance: a}
            exp_annotations:
              summary: "DNS for p is failing on a; the last good members serve."
  - name: either log loses lines
    interval: 1m
    input_series:
      - {series: 'limpet_log_dropped_total{instance="a"}', values: 0x4 9x20}
      - {series: 'limpet_access_log_dropped_total{instance="b"}', values: 0x4 9x20}
    alert_rule_test:
      - {alertname: LimpetLogLinesDropped, eval_time: 4m}
      - alertname: LimpetLogLinesDropped
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: "a loses log lines; check the reader, the disk and the file's owner."
          - exp_labels: {severity: warning, instance: b}
            exp_annotations:
              summary: "b loses log lines; check the reader, the disk and the file's owner."
      - {alertname: LimpetLogLinesDropped, eval_time: 20m}
