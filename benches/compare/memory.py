"""How a proxy's resident memory grows with idle, stalled and slow clients."""

import socket
import time

from programs import Stage
from proxies import PROXIES, origin, print_table, resident_kib

GIGABYTE = 1 << 30


def ask(stage, proxy, size, key=0):
    client = stage.enter_context(socket.socket())
    client.settimeout(30)
    # Keeps a thousand stalled downloads within the kernel's own limit on socket memory.
    client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 16)
    client.connect(("127.0.0.1", proxy.port))
    client.sendall(f"GET /{size}/{key} HTTP/1.1\r\nhost: a\r\n\r\n".encode())
    if (start := client.recv(12, socket.MSG_WAITALL)) != b"HTTP/1.1 200":
        raise RuntimeError(f"the run is void: {start}")
    return client


def read(client, count, pause=0.0):
    """Yields after each mebibyte."""
    while count > 0:
        if not (piece := client.recv(min(count, 1 << 20), socket.MSG_WAITALL)):
            raise RuntimeError("the run is void: a body was cut short")
        if (count - len(piece)) >> 20 != count >> 20:
            time.sleep(pause)
            yield
        count -= len(piece)


def idle(stage, proxy):
    before = resident_kib(proxy)
    for key in range(5000):
        list(read(ask(stage, proxy, 1024, key), 1024))
    time.sleep(3)
    return f"{(resident_kib(proxy) - before) / 5000:.1f}"


def stalled(stage, proxy):
    before, readings = resident_kib(proxy), []
    for key in range(1000):
        ask(stage, proxy, GIGABYTE, key)
    for pause in [3, 7]:
        time.sleep(pause)
        readings.append(f"{(resident_kib(proxy) - before) / 1000:.0f}")
    return " then ".join(readings)


def slow(stage, proxy):
    before = resident_kib(proxy)
    sizes = [resident_kib(proxy) for n, _ in enumerate(read(ask(stage, proxy, GIGABYTE), GIGABYTE, pause=0.005)) if n % 32 == 0]
    return f"{sizes[3] - before} then {sizes[-1] - before}"


def growth(scenario, name):
    with Stage() as stage:
        proxy = PROXIES[name](stage, origin(stage, 4), workers=1)
        for key in range(50):
            list(read(ask(stage, proxy, 1024, key), 1024))
        return scenario(stage, proxy)


def compare(options):
    scenarios = {"each of 5,000 idle connections": idle, "each of 1,000 stalled downloads, at 3 and 10 s": stalled,
                 "1 GiB to a slow client, after a tenth and at the end": slow}
    print_table("Growth of resident memory, KiB", ["", *options.proxies],
                ([title, *(growth(scenario, name) for name in options.proxies)] for title, scenario in scenarios.items()))
