"""Whether limpet's costs grow faster than its config: each figure against that of a tenth of the config."""

import argparse
import dataclasses
import datetime
import json
import socket
import statistics
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from programs import LIMPET, MAX_FILES, Stage, fetch, free_port, run
from proxies import PROXY_CORE, print_table, resident_kib

Settings = dict[str, Any]

MOST_RATIO = 15
MOST_ROUNDS = 3
DRAINS = 100
# nginx needs a socket for each address, so the backends share these. limpet treats each as its own.
ADDRESSES = min(2500, MAX_FILES // 4)
PATIENCE = 600
PROBE = {"path": "/"}


@dataclasses.dataclass
class Figures:
    """Times are in seconds."""

    check: float
    start: float
    probe_round: float
    metrics: float
    down: int


def one_host(stage: Stage) -> list[str]:
    """Starts one nginx that answers on many loopback addresses, on the core that limpet has too."""
    port = free_port()
    addresses = [f"127.0.{1 + n // 250}.{1 + n % 250}:{port}" for n in range(ADDRESSES)]
    listen = "".join(f"listen {address};" for address in [f"127.0.0.1:{port}", *addresses])
    stage.nginx(port, f"server {{ {listen} return 200; }}", cpus=PROXY_CORE)
    return addresses


def backends(addresses: list[str], first: int, count: int) -> list[Settings]:
    return [{"name": f"b{n}", "address": addresses[n % len(addresses)]} for n in range(first, first + count)]


def one_pool(addresses: list[str], count: int) -> Settings:
    return {"pools": {"p": {"backends": backends(addresses, 0, count)}}}


def many_pools(addresses: list[str], count: int) -> Settings:
    """Each pool has four backends and three routes."""
    routes = [{"host": f"site{n}.test", "path-prefix": f"/{part}/", "pool": f"p{n}"} for n in range(count) for part in "abc"]
    return {"routes": routes, "pools": {f"p{n}": {"backends": backends(addresses, 4 * n, 4)} for n in range(count)}}


def with_probes(settings: Settings) -> Settings:
    """The rings are small, because the first pools are probed while the others' are still being built."""
    return settings | {"pools": {name: pool | {"health-check": PROBE, "vnodes": 16} for name, pool in settings["pools"].items()}}


def seconds(work: Callable[[], object]) -> float:
    start = time.monotonic()
    work()
    return time.monotonic() - start


def wait(what: str, holds: Callable[[], bool]) -> None:
    """Looks more often than the tests' `until`, whose pause would be much of a small config's time."""
    deadline = time.monotonic() + PATIENCE
    while not holds():
        if time.monotonic() > deadline:
            raise RuntimeError(f"gave up waiting until {what}")
        time.sleep(0.002)


class Proxy:
    """limpet on one core, from the moment that it is started."""

    def __init__(self, stage: Stage, settings: Settings) -> None:
        self.admin = free_port()
        self.top = {"listen": f"127.0.0.1:{free_port()}", "admin": f"127.0.0.1:{self.admin}", "workers": 1}
        self.config: Path = stage.write(f"{self.admin}.yaml", json.dumps(self.top | settings))
        self.log: Path = stage.write(f"{self.admin}.log", "")
        began = time.monotonic()
        with self.log.open("w") as output:
            self.popen = subprocess.Popen(["taskset", "-c", PROXY_CORE, LIMPET, "run", "--config", self.config], stderr=output)
        stage.callback(self.stop)
        wait("limpet is ready", self.is_ready)
        self.start = time.monotonic() - began

    def is_ready(self) -> bool:
        if self.popen.poll() is not None:
            raise RuntimeError(f"limpet ended:\n{self.log.read_text()[-3000:]}")
        try:
            return bool(fetch(self.admin, "/readyz").status == 200)
        except (ConnectionRefusedError, TimeoutError):
            return False

    def verdicts(self) -> list[tuple[float, bool]]:
        """For each change that a probe made: when it was logged, and whether the backend went up."""
        lines = [line for line in self.log.read_text().splitlines() if "backend is " in line]
        return [(datetime.datetime.fromisoformat(line.split()[0]).timestamp(), "backend is up" in line) for line in lines]

    def scrape(self) -> None:
        """Reads without parsing, so that the time is limpet's."""
        with socket.create_connection(("127.0.0.1", self.admin), PATIENCE) as scraper:
            scraper.sendall(b"GET /metrics HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\n\r\n")
            if (status := scraper.recv(12, socket.MSG_WAITALL)) != b"HTTP/1.1 200":
                raise RuntimeError(f"the run is void: {status!r}")
            while scraper.recv(1 << 20):
                pass

    def stop(self) -> None:
        self.popen.kill()
        self.popen.wait()


def measure(stage: Stage, settings: Settings) -> Figures:
    quiet = Proxy(stage, settings)
    metrics = statistics.median(seconds(quiet.scrape) for _ in range(3))
    quiet.stop()
    check = seconds(lambda: run("taskset", "-c", PROXY_CORE, LIMPET, "check", "--config", quiet.config))

    probed = Proxy(stage, with_probes(settings))
    # Long enough for three more rounds at the default interval, which is what takes a backend down.
    time.sleep(7)
    count = sum(len(pool["backends"]) for pool in settings["pools"].values())
    first_round = [when for when, _ in probed.verdicts()[:count]]
    down = sum(not is_up for _, is_up in probed.verdicts())
    probed.stop()
    return Figures(check, quiet.start, max(first_round) - min(first_round), metrics, down)


def growth(stage: Stage, title: str, small: Settings, large: Settings, rounds: int) -> None:
    pairs = [(measure(stage, small), measure(stage, large)) for _ in range(rounds)]
    rows = []
    for name, field in [("start", "start"), ("`check`", "check"), ("a probe round", "probe_round"), ("`/metrics`", "metrics")]:
        times = [(getattr(tenth, field), getattr(whole, field)) for tenth, whole in pairs]
        medians = [f"{statistics.median(column) * 1000:.0f} ms" for column in zip(*times, strict=True)]
        ratio = statistics.median(whole / tenth for tenth, whole in times)
        rows.append([name, *medians, f"{ratio:.1f}", f"at most {MOST_RATIO}"])
    down = [str(sum(figures.down for figures in column)) for column in zip(*pairs, strict=True)]
    rows.append(["healthy backends marked down", *down, "", "0"])
    print_table(title, ["", "a tenth", "all", "ratio", "target"], rows)


def drains(stage: Stage, addresses: list[str]) -> None:
    """The warm-up outlasts the run, so that no earlier placement is forgotten in time to hide a growth."""
    heavy = [backend | {"weight": 100} for backend in backends(addresses, 0, 20)]
    proxy = Proxy(stage, {"pools": {"p": {"backends": heavy, "warm-up": "1h"}}})
    # What the first build has freed is given back once a second has passed and the allocator is used
    # again. So the size before the drains is too high, and the ratio starts from a later one.
    time.sleep(2)
    sizes = [resident_kib(proxy) / 1024]
    for n in range(DRAINS):
        for method in ["PUT", "DELETE"]:
            if (answer := fetch(proxy.admin, f"/api/pools/p/backends/b{n % 20}/drain", method)).status != 200:
                raise RuntimeError(f"the run is void: {answer.text}")
        sizes.append(resident_kib(proxy) / 1024)
    proxy.stop()
    row = [f"{size:.0f}" for size in (sizes[0], sizes[DRAINS // 10], sizes[-1], max(sizes))]
    head = ["before", f"after {DRAINS // 10}", f"after {DRAINS}", "most", f"{DRAINS} ÷ {DRAINS // 10}"]
    title = "Resident MiB over drains and undrains of 20 backends of weight 100, in a warm-up"
    print_table(title, head, [[*row, f"{sizes[-1] / sizes[DRAINS // 10]:.2f}"]])


def compare(options: argparse.Namespace) -> None:
    rounds = min(options.rounds, MOST_ROUNDS)
    with Stage() as stage:
        addresses = one_host(stage)
        growth(stage, "10,000 backends on a ring", one_pool(addresses, 1000), one_pool(addresses, 10_000), rounds)
        growth(stage, "1,000 pools with 3,000 routes", many_pools(addresses, 100), many_pools(addresses, 1000), rounds)
        drains(stage, addresses)
