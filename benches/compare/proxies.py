"""Each proxy, set up to hash the path over the same backends, and what Linux says it used."""

import os
from pathlib import Path

from programs import free_port

CORES = [str(core) for core in sorted(os.sched_getaffinity(0))]
PROXY_CORE, LOAD_CORE = CORES[0], CORES[-1]


def limpet(stage, backends, tls=None, http2=False, pool=None, **where):
    pool = {"hash-balance-factor": 150, "backends": [f"{host}:{port}" for host, port in backends], **(pool or {})}
    return stage.limpet(pool, {"tls": [tls]} if tls else None, **where)


def haproxy(stage, backends, tls=None, http2=False, **where):
    port, bind = free_port(), " proto h2" * http2
    if tls:
        bind += f" ssl crt {stage.write('both.pem', Path(tls['cert']).read_text() + Path(tls['key']).read_text())}"
    servers = "".join(f"\nserver s{n} {host}:{to} weight 100" for n, (host, to) in enumerate(backends))
    # Weight 100 gives each server 1,600 points, so that its ring is about as even as limpet's.
    return stage.haproxy(port, f"""listen l
        bind 127.0.0.1:{port}{bind}
        balance uri
        hash-type consistent
        hash-balance-factor 150
        http-reuse always
        option splice-response{servers}""", tuning="tune.pipesize 1048576", **where)


def nginx(stage, backends, tls=None, http2=False, **where):
    port = free_port()
    secure = f"ssl; ssl_protocols TLSv1.3; ssl_certificate {tls['cert']}; ssl_certificate_key {tls['key']}" if tls else ""
    servers = "".join(f"server {host}:{to};" for host, to in backends)
    return stage.nginx(port, f"""
        upstream u {{ hash $uri consistent; {servers} keepalive 4096; keepalive_requests 100000000; }}
        server {{ listen 127.0.0.1:{port} backlog=4096 {'http2' * http2} {'reuseport' * (where['workers'] > 1)} {secure};
          location / {{ proxy_pass http://u; proxy_http_version 1.1; proxy_set_header connection "";
            proxy_buffer_size 64k; proxy_buffers 8 64k; proxy_busy_buffers_size 128k; proxy_max_temp_file_size 0; }} }}""", **where)


def envoy(stage, backends, tls=None, http2=False, **where):
    cluster = {"lb_policy": "MAGLEV", "common_lb_config": {"consistent_hashing_lb_config": {"hash_balance_factor": 150}}}
    return stage.envoy(free_port(), [(host, port, 1) for host, port in backends], cluster, tls, **where)


PROXIES = {start.__name__: start for start in [limpet, haproxy, nginx, envoy]}


def origin(stage, count, fields=None):
    """One nginx on `count` addresses. `/SIZE/anything` gives a file of that many bytes, with these further fields."""
    port = free_port()
    backends = [(f"127.0.{1 + n // 250}.{1 + n % 250}", port) for n in range(count)]
    for size in [1 << 10, 1 << 16, 1 << 20]:
        stage.write(str(size), os.urandom(size))
    with stage.write(str(1 << 30), b"").open("wb") as sparse:
        sparse.truncate(1 << 30)
    listen = "".join(f"listen {host}:{port} backlog=4096;" for host, _ in [("127.0.0.1", port), *backends])
    added = "".join(f'add_header {name} "{value}";' for name, value in (fields or {}).items())
    stage.nginx(port, f"""sendfile on; tcp_nopush on; open_file_cache max=10; {added}
        server {{ {listen} root {stage.directory}; location ~ ^(/[0-9]+)/ {{ try_files $1 =404; }} }}""", cpus=LOAD_CORE)
    return backends


def family(process):
    """The /proc directories of the process and of its children, which are nginx's workers."""
    parent = Path(f"/proc/{process.popen.pid}")
    stats = {path.parent: path for path in Path("/proc").glob("[0-9]*/stat")}

    def is_child(stat):
        try:
            return stat.read_text().rsplit(")", 1)[1].split()[1] == parent.name
        except OSError:
            return False

    return [parent, *(directory for directory, stat in stats.items() if is_child(stat))]


def cpu_seconds(process):
    """User and system time together, and user time alone."""
    directories = family(process)
    total = sum(int(stat.read_text().split()[0]) for one in directories for stat in one.glob("task/*/schedstat"))
    ticks = sum(int((one / "stat").read_text().rsplit(")", 1)[1].split()[11]) for one in directories)
    return total / 1e9, ticks / os.sysconf("SC_CLK_TCK")


def resident_kib(process):
    return sum(int((one / "status").read_text().split("RssAnon:")[1].split()[0]) for one in family(process))


def print_table(title, head, rows):
    print(f"\n{title}\n\n| {' | '.join(head)} |\n| --- |{' --: |' * (len(head) - 1)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
