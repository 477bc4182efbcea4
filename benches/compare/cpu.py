"""The proxy's CPU time for each request, as the median of interleaved rounds."""

import concurrent.futures
import dataclasses
import itertools
import re
import statistics
import time
from pathlib import Path

from heads import request_fields, response_fields
from programs import Stage, fetch, free_port, run
from proxies import LOAD_CORE, PROXIES, PROXY_CORE, cpu_seconds, origin, print_table, resident_kib


@dataclasses.dataclass
class Case:
    size: int = 1 << 10
    connections: int = 64
    keys: int = 1000
    backends: int = 4
    workers: int = 1
    tls: bool = False
    http2: bool = False
    close: bool = False
    bare: bool = False


CASES = {
    "1KiB": Case(),
    "1KiB-bare": Case(bare=True),
    "64KiB": Case(size=1 << 16, connections=32),
    "1MiB": Case(size=1 << 20, connections=16),
    "tls": Case(tls=True),
    "http2": Case(http2=True),
    "new-connections": Case(close=True),
    "hot-key": Case(keys=1),
    "two-workers": Case(workers=2),
    "1000-backends": Case(backends=1000),
}


def load(stage, port, case, seconds):
    """Gives the requests done, their rate, and the 99th percentile in milliseconds."""
    url = f"{'https' if case.tls else 'http'}://127.0.0.1:{port}"
    fields = [word for line in request_fields(bare=case.bare, close=case.close, http2=case.http2) for word in ["-H", line]]
    if case.http2:
        urls = stage.write("urls", "".join(f"{url}/{case.size}/{key}\n" for key in range(case.keys)))
        log = stage.write("h2load.log", "")
        report = run("taskset", "-c", LOAD_CORE, "h2load", "-D", seconds, "-c", 8, "-m", case.connections // 8, "-i", urls, "--log-file", log, *fields)
        done, *failures = map(int, re.search(r"(\d+) succeeded, (\d+) failed, (\d+) errored", report).groups())
        times = sorted(int(line.split()[2]) for line in log.read_text().splitlines())
        micros, p99, errors = seconds * 1e6, times[len(times) * 99 // 100], sum(failures)
    else:
        report = run("taskset", "-c", LOAD_CORE, "wrk", "-t1", f"-c{case.connections}", f"-d{seconds}s", "-s", Path(__file__).with_name("load.lua"),
                     *fields, url, "--", case.size, case.keys)
        done, micros, p99, errors = map(float, report.rsplit("result", 1)[1].split())
    if errors or not done:
        raise RuntimeError(f"the run is void:\n{report}")
    return done, done / micros * 1e6, p99 / 1000


def measure(stage, proxy, case, seconds):
    """Microseconds of CPU a request and the user part of them, requests a second, and p99."""
    before = cpu_seconds(proxy)
    done, rate, p99 = load(stage, proxy.port, case, seconds)
    return [*((after - start) / done * 1e6 for start, after in zip(before, cpu_seconds(proxy))), rate, p99]


def medians(rounds):
    return [statistics.median(column) for column in zip(*rounds)]


def describe(rounds):
    total, user, rate, p99 = medians(rounds)
    return f"{total:.1f} ({user:.1f}), {rate / 1000:.1f}k/s, {p99:.1f} ms"


def compare_case(name, options):
    case, rounds = CASES[name], {proxy: [] for proxy in options.proxies}
    with Stage() as stage:
        backends, tls = origin(stage, case.backends, response_fields(bare=case.bare)), stage.certificate() if case.tls else None
        cpus = PROXY_CORE if case.workers == 1 else f"{PROXY_CORE},{LOAD_CORE}"
        running = {proxy: PROXIES[proxy](stage, backends, tls, case.http2, workers=case.workers, cpus=cpus) for proxy in rounds}
        for proxy in running.values():
            load(stage, proxy.port, case, 1)
        order = list(running.items())
        for turn in range(options.rounds):
            # The order rotates, so that no proxy always runs first or always inherits the same one's closing sockets.
            first = turn % len(order)
            for proxy, process in order[first:] + order[:first]:
                rounds[proxy].append(measure(stage, process, case, options.seconds))

    def ratio(peer):
        # Round by round, so that the machine's drift cancels.
        pairs = zip(rounds.get("limpet", []), rounds.get(peer, []))
        return f"{statistics.median(ratios):.2f}" if (ratios := [ours[0] / theirs[0] for ours, theirs in pairs]) else "-"

    def p99_ratio():
        # The better peer is the one with the lowest p99 in that round.
        peers = zip(*(figures for proxy, figures in rounds.items() if proxy != "limpet"))
        ratios = [ours[-1] / min(peer[-1] for peer in theirs) for ours, theirs in zip(rounds.get("limpet", []), peers)]
        return f"{statistics.median(ratios):.2f}" if ratios else "-"

    return [name, ratio("haproxy"), ratio("nginx"), p99_ratio(), *map(describe, rounds.values())]


def compare(options):
    print_table("CPU µs a request (user part), requests a second, p99", ["case", "÷ haproxy", "÷ nginx", "p99 ÷ best peer", *options.proxies],
                (compare_case(name, options) for name in options.cases))


def flapping(options):
    """limpet alone, with 1,000 backends of which one comes and goes every 100 ms.

    Probing them all that often would be the load, so the changes come in two cheaper ways.
    """
    with Stage() as stage:
        backends = [{"name": f"b{n}", "address": f"{host}:{port}"} for n, (host, port) in enumerate(origin(stage, 1000))]
        ejection = {"failures": 1, "duration": "100ms", "max-duration": "100ms"}
        dead = {"name": "b0", "address": f"127.0.0.1:{free_port()}", "weight": 20}

        def drain_and_undrain(limpet, until):
            for method in itertools.cycle(["PUT", "DELETE"]):
                start = time.monotonic()
                if start > until:
                    return
                fetch(limpet.admin, "/api/pools/p/backends/b0/drain", method)
                time.sleep(max(0, start + 0.1 - time.monotonic()))

        scenarios = {
            "calm": ({"backends": backends}, None),
            "ejected and readmitted": ({"backends": [dead, *backends[1:]], "ejection": ejection}, None),
            "drained and undrained, Maglev": ({"backends": backends, "policy": "maglev"}, drain_and_undrain),
            "drained and undrained, ring": ({"backends": backends}, drain_and_undrain),
        }
        running = {name: stage.limpet(pool, workers=1) for name, (pool, _) in scenarios.items()}
        rounds = {name: [] for name in scenarios}
        for _ in range(options.rounds):
            for name, limpet in running.items():
                changes = lambda: limpet.log.read_text().count("backend=") - limpet.log.read_text().count("to backend failed")
                with concurrent.futures.ThreadPoolExecutor() as background:
                    before = changes()
                    disturbing = background.submit(scenarios[name][1] or (lambda *_: None), limpet, time.monotonic() + options.seconds)
                    _, rate, p99 = load(stage, limpet.port, Case(bare=True), options.seconds)
                    disturbing.result()
                rounds[name].append([(changes() - before) / options.seconds, rate, p99, resident_kib(limpet) / 1024])

    def of_calm(figures):
        # Round by round, so that the machine's drift cancels.
        return f"{statistics.median(ours[1] / calm[1] for ours, calm in zip(figures, rounds['calm'])):.2f}"

    print_table("One of 1,000 backends flapping", ["", "changes a second", "requests a second", "p99 ms", "MiB", "requests ÷ calm"],
                [[name, *(f"{value:.1f}" for value in medians(figures)), of_calm(figures)] for name, figures in rounds.items()])
