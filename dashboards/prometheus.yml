# Scrapes limpet's admin port and loads its alerts. List every replica under targets.
global:
  scrape_interval: 15s
  evaluation_interval: 15s
rule_files: [alerts.rules.yml]
scrape_configs:
  - job_name: limpet
    static_configs:
      - targets: ["127.0.0.1:9901"]
