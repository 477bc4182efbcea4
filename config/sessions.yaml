# Each session stays on one application server.
listen: 0.0.0.0:8080
trusted-proxies: [10.0.0.0/8]   # the client's address is then read from X-Forwarded-For
pools:
  app:
    policy: ring-hash           # no bound: a session must not overflow
    hash-key: {header: X-Session-Id}
    hash-key-fallback: client-ip
    health-check: {path: /healthz}
    broadcast: off
    backends:
      - {name: app-1, address: 10.0.3.1:3000}
      - {name: app-2, address: 10.0.3.2:3000}
      - {name: app-3, address: 10.0.3.3:3000}
