# The least that works: each path stays on one cache, and no cache takes
# more than 1.5 times the mean load.
listen: 127.0.0.1:8080
pools:
  cache:
    hash-balance-factor: 150
    backends: [10.0.0.1:6081, 10.0.0.2:6081]
