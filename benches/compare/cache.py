"""Replays a trace through each real proxy into LRU caches that have a fixed number of workers."""

import asyncio
import collections
import dataclasses
import functools
import json
import random
import statistics
import time

from programs import LIMPET, Stage, free_port, run
from proxies import PROXIES, print_table

CACHES, OBJECTS, WORKERS = 8, 1000, 16
HIT_SECONDS, MISS_SECONDS = 0.002, 0.030
ROUNDS = 3


@dataclasses.dataclass
class Load:
    clients: int
    # Further clients that all want one object, from a third of the way to two thirds.
    crowd: int = 0
    # The first cache takes this many times as long over everything.
    slowness: int = 1


LOADS = {"light": Load(16), "half": Load(64), "heavy": Load(128), "crowd": Load(16, crowd=184), "slow": Load(64, slowness=5)}
# What limpet's own rule is held against.
RULES = {"immediate": {"overflow": "immediate"}, "no bound": {"hash-balance-factor": 0}}


class Cache:
    """A request for an object that is being fetched waits for that fetch."""

    def __init__(self, slowness):
        self.hit_seconds, self.miss_seconds = slowness * HIT_SECONDS, slowness * MISS_SECONDS
        self.objects, self.workers = collections.OrderedDict(), asyncio.Semaphore(WORKERS)
        self.load = self.peak = self.fetches = 0

    async def serve(self, reader, writer):
        try:
            while True:
                target = (await reader.readuntil(b"\r\n\r\n")).split(b" ", 2)[1]
                self.load += 1
                self.peak = max(self.peak, self.load)
                async with self.workers:
                    await asyncio.sleep(self.time_for(target))
                self.load -= 1
                writer.write(b"HTTP/1.1 200 OK\r\ncontent-length: 4\r\n\r\ndone")
        except (asyncio.IncompleteReadError, ConnectionError):
            writer.close()

    def time_for(self, target):
        if target not in self.objects:
            self.fetches += 1
            self.objects[target] = time.monotonic() + self.miss_seconds
            if len(self.objects) > OBJECTS:
                self.objects.popitem(last=False)
        self.objects.move_to_end(target)
        return max(self.hit_seconds, self.objects[target] - time.monotonic())


async def client(port, targets, latencies):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    for target in targets:
        start = time.monotonic()
        writer.write(f"GET {target} HTTP/1.1\r\nhost: a\r\n\r\n".encode())
        if not (head := await reader.readuntil(b"\r\n\r\n")).startswith(b"HTTP/1.1 200"):
            raise RuntimeError(f"the run is void: {target} got {head}")
        await reader.readexactly(4)
        latencies.append(time.monotonic() - start)
    writer.close()


async def replay(name, trace, load, ports):
    """Gives the origin fetches, the most requests on one cache at once, and the trace's p99 in ms."""
    caches, latencies = [Cache(load.slowness if n == 0 else 1) for n in range(CACHES)], []
    servers = [await asyncio.start_server(cache.serve, "127.0.0.1", port, backlog=1024) for cache, port in zip(caches, ports)]
    start = functools.partial(PROXIES["limpet"], pool=RULES[name]) if name in RULES else PROXIES[name]

    async def crowd(port):
        while len(latencies) < len(trace) / 3:
            await asyncio.sleep(0.01)
        hot = lambda: "/flash-crowd" if len(latencies) < 2 * len(trace) / 3 else None
        await asyncio.gather(*(client(port, iter(hot, None), []) for _ in range(load.crowd)))

    with Stage() as stage:
        port, targets = start(stage, [server.sockets[0].getsockname() for server in servers], workers=1).port, iter(trace)
        await asyncio.wait_for(asyncio.gather(crowd(port), *(client(port, targets, latencies) for _ in range(load.clients))), 60 + len(trace) / 50)
    for server in servers:
        server.close()
    # Lets the caches see that the proxy has closed its connections.
    await asyncio.sleep(0.1)
    return sum(cache.fetches for cache in caches), max(cache.peak for cache in caches), 1000 * sorted(latencies)[len(trace) * 99 // 100]


def read_trace(options):
    if not options.trace:
        ranks = range(1, 2001)
        return [f"/object/{rank}" for rank in random.Random(1).choices(ranks, [1 / rank for rank in ranks], k=options.requests)]
    trace = options.trace.read_text(encoding="utf-8-sig").split()[-options.requests:]
    if not trace or not all(target.startswith("/") for target in trace):
        raise RuntimeError(f"{options.trace} must have one target a line, each starting with /")
    return trace


def simulate(trace, load, ports):
    """The origin fetches that `limpet simulate` expects, or None for a load that it cannot model."""
    if load != Load(load.clients):
        return None
    with Stage() as stage:
        config = {"listen": 80, "pools": {"p": {"backends": [f"127.0.0.1:{port}" for port in ports]}}}
        flags = ["--clients", load.clients, "--cache-size", OBJECTS, "--workers", WORKERS, "--overflow", "sparing", "--json"]
        report = run(LIMPET, "simulate", "-c", stage.write("f", json.dumps(config)), "--trace", "-", *flags, input="\n".join(trace))
    return json.loads(report)["results"][0]["origin_fetches"]


def compare(options):
    trace = read_trace(options)
    names = [name for proxy in options.proxies for name in [proxy, *RULES.keys()][:None if proxy == "limpet" else 1]]

    def row(title):
        # The ports decide which keys share a cache. Within a round they are the same for every proxy.
        load, rounds = LOADS[title], [[free_port() for _ in range(CACHES)] for _ in range(min(ROUNDS, options.rounds))]
        results = [[asyncio.run(replay(name, trace, load, ports)) for name in names] for ports in rounds]
        expected = [simulate(trace, load, ports) for ports in rounds]
        cells = ["{}, {}, {:.0f} ms".format(*map(statistics.median, zip(*runs))) for runs in zip(*results)]
        return [title, *cells, "-" if None in expected else str(statistics.median(expected))]

    print_table(f"Origin fetches (at least {len(set(trace))}), peak load on one cache, p99", ["load", *names, "limpet, simulated"],
                map(row, options.loads))
