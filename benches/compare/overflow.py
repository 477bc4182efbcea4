"""What the bound and `overflow: sparing` cost the proxy itself."""

import argparse
import json
import resource
import socket
import statistics
import time

import instructions
from programs import LIMPET, Stage, fetch, free_port, run, until
from proxies import cpu_seconds, print_table

LARGE_POOL = 1000
WAITERS = 1000


def instructions_row() -> list[str]:
    pools = [{"overflow": "sparing"}, {"overflow": "immediate"}]
    sparing, immediate = (instructions.count("limpet", "bare", None, pool=pool) for pool in pools)
    return ["instructions for a request below the floor, over `immediate`", f"{sparing - immediate:+.0f}"]


def simulator_row(policy: str, rule: str, rounds: int) -> list[str]:
    """With 16 clients for each backend, most picks are above the floor."""
    with Stage() as stage:
        backends = [f"127.0.{1 + n // 250}.{1 + n % 250}:1" for n in range(LARGE_POOL)]
        config = stage.write("f", json.dumps({"listen": 80, "pools": {"p": {"policy": policy, "backends": backends}}}))

        def seconds(factor: int) -> float:
            before = resource.getrusage(resource.RUSAGE_CHILDREN)
            run(LIMPET, "simulate", "-c", config, "--requests", 1_000_000, "--clients", 16 * LARGE_POOL,
                "--factor", factor, "--overflow", rule)
            after = resource.getrusage(resource.RUSAGE_CHILDREN)
            return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime

        ratio = statistics.median(seconds(150) / seconds(0) for _ in range(rounds))
    return [f"the simulator's CPU at {LARGE_POOL:,} backends, `{policy}` and `{rule}`, over no bound", f"{ratio:.2f}"]


def waiting_row() -> list[str]:
    """One slow answer among quick ones sets the patience at about 0.7 s, and then the home answers nobody."""
    with Stage() as stage:
        port = free_port()
        stage.nginx(port, f"server {{ listen 127.0.0.1:{port}; return 204; }}")
        home = stage.enter_context(socket.create_server(("127.0.0.1", 0), backlog=WAITERS))
        backends = [{"name": "home", "address": f"127.0.0.1:{home.getsockname()[1]}"}]
        backends += [{"name": f"other-{n}", "address": f"127.0.0.1:{port}"} for n in range(7)]
        limpet = stage.limpet({"backends": backends, "overflow-wait": "1s", "ejection": "off"}, workers=1)
        paths = [f"/{n}" for n in range(12 * WAITERS)]
        homes = run(LIMPET, "lookup", "-c", limpet.config, "-", input="\n".join(paths)).split()[1::2]
        at_home = [path for path, name in zip(paths, homes, strict=True) if name == "home"]
        elsewhere = [path for path, name in zip(paths, homes, strict=True) if name != "home"]
        clients = [stage.enter_context(socket.create_connection(("127.0.0.1", limpet.port))) for _ in range(WAITERS + 9)]

        def ask() -> None:
            clients.pop().sendall(f"GET {at_home.pop()} HTTP/1.1\r\nhost: a\r\n\r\n".encode())

        ask()
        answering = stage.enter_context(home.accept()[0])
        answering.recv(1000)
        time.sleep(0.25)
        answering.sendall(b"HTTP/1.1 204 No Content\r\n\r\n")
        # Quick answers of its own keep it from counting as slow.
        for _ in range(20):
            with socket.create_connection(("127.0.0.1", limpet.port)) as client:
                client.sendall(f"GET {at_home.pop()} HTTP/1.1\r\nhost: a\r\n\r\n".encode())
                answering.recv(1000)
                answering.sendall(b"HTTP/1.1 204 No Content\r\n\r\n")
                client.recv(1000)
        for path in elsewhere[:5]:
            fetch(limpet.port, path)
        while clients:
            ask()
        time.sleep(0.15)
        cpu_before, start = cpu_seconds(limpet)[0], time.monotonic()
        time.sleep(0.3)
        share = (cpu_seconds(limpet)[0] - cpu_before) / (time.monotonic() - start)
        if limpet.total("waits_total") > 0:
            raise RuntimeError("the run is void: the waits ended too soon")
        until("all have waited", lambda: limpet.total("waits_total") == WAITERS)
    return [f"the share of a core while {WAITERS:,} requests wait", f"{share:.1%}"]


def compare(options: argparse.Namespace) -> None:
    cases = [("bounded-load", "sparing"), ("bounded-load", "immediate"), ("maglev", "sparing"), ("maglev", "immediate")]
    rows = [instructions_row(), *(simulator_row(*case, min(options.rounds, 3)) for case in cases), waiting_row()]
    print_table("The cost of the bound", ["", "limpet"], rows)
