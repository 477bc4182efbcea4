# A tier of caches before an origin, keyed by path.
listen: 0.0.0.0:8080
routes:
  - {path-prefix: /video/, pool: video}
  - {pool: assets}

x-cache-pool: &cache-pool
  hash-balance-factor: 150
  warm-up: 60s                  # a new or recovered cache takes its keys one by one
  health-check: {path: /healthz, interval: 2s}
  fallback-pool: origin         # serves only if every cache is down

pools:
  assets:
    <<: *cache-pool
    policy: maglev
    backends:                   # a named cache keeps its keys when its address changes
      - {name: assets-1, address: 10.0.1.1:6081}
      - {name: assets-2, address: 10.0.1.2:6081}
      - {name: assets-3, address: 10.0.1.3:6081, weight: 2}
  video:
    <<: *cache-pool
    path-depth: 2               # all segments of /video/ID/... share a cache
    backends:
      - {name: video-1, address: 10.0.2.1:6081}
      - {name: video-2, address: 10.0.2.2:6081}
  origin:
    backends:
      - {address: origin.internal:80, max-in-flight: 200}
