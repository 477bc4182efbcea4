"""An origin, a name server and a breakable link, for tests of a tier of real caches."""

import collections
import contextlib
import http.server
import os
import select
import signal
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from programs import Process, Stage, free_port


class Origin(http.server.ThreadingHTTPServer):
    """Each path's body is its present version. Paths under /slow/ take 5 s, and those under /cut/ break off."""

    request_queue_size = 256

    def __init__(self, stage: Stage) -> None:
        super().__init__(("127.0.0.1", 0), OriginHandler)
        self.versions: collections.Counter[str] = collections.Counter()
        self.methods: set[str] = set()
        threading.Thread(target=self.serve_forever, daemon=True).start()
        stage.callback(self.server_close)
        stage.callback(self.shutdown)


class OriginHandler(http.server.BaseHTTPRequestHandler):
    server: Origin

    def answer(self) -> None:
        self.server.methods.add(self.command)
        body = f"v{self.server.versions[self.path]}"
        length = 1000 if self.path.startswith("/cut/") else len(body)
        if self.path.startswith("/slow/"):
            time.sleep(5)
        with contextlib.suppress(OSError):
            self.wfile.write(f"HTTP/1.0 200 OK\r\ncache-control: max-age=3600\r\ncontent-length: {length}\r\n\r\n{body}".encode())
            if length > len(body):
                # The cache has then passed the head on.
                time.sleep(0.03)

    do_GET = do_BAN = do_PURGE = answer


class Nameserver:
    """dnsmasq, with SRV records under one name. A change restarts it, as its SRV records are flags."""

    def __init__(self, stage: Stage, name: str) -> None:
        self.stage, self.name, self.port = stage, name, free_port()
        self.process: Process | None = None

    def publish(self, targets: dict[str, tuple[str, int]]) -> None:
        """`targets` gives each host name its address and port."""
        if self.process:
            self.process.stop()
        records = [f"--srv-host={self.name},{host},{port}" for host, (_, port) in targets.items()]
        records += [f"--host-record={host},{address}" for host, (address, _) in targets.items()]
        self.process = self.stage.start(
            self.port, "dnsmasq", "--no-daemon", "--conf-file=/dev/null", "--no-resolv", "--no-hosts", "--bind-interfaces",
            "--listen-address=127.0.0.1", f"--port={self.port}", "--local=/#/", "--local-ttl=1", *records)


class Link:
    """Relays a port to a cache. While it is cut, the port is closed and the cache keeps its objects."""

    def __init__(self, stage: Stage, cache_port: int) -> None:
        self.port, self.cache_port = free_port(), cache_port
        self.sockets: list[socket.socket] = []
        stage.callback(self.cut)
        self.connect()

    def connect(self) -> None:
        listener = socket.create_server(("127.0.0.1", self.port))
        self.sockets.append(listener)
        threading.Thread(target=self.accept, args=[listener], daemon=True).start()

    def cut(self) -> None:
        while self.sockets:
            with contextlib.suppress(OSError):
                self.sockets.pop(0).shutdown(socket.SHUT_RDWR)

    def accept(self, listener: socket.socket) -> None:
        with listener, contextlib.suppress(OSError):
            while True:
                ends = [listener.accept()[0], socket.create_connection(("127.0.0.1", self.cache_port))]
                self.sockets += ends
                threading.Thread(target=self.relay, args=ends, daemon=True).start()

    @staticmethod
    def relay(near: socket.socket, far: socket.socket) -> None:
        with near, far, contextlib.suppress(OSError):
            while True:
                source = select.select([near, far], [], [])[0][0]
                if not (data := source.recv(65536)):
                    return
                (far if source is near else near).sendall(data)


@contextlib.contextmanager
def frozen(process: Process) -> Iterator[None]:
    """Stops a program and its children, which for Varnish and nginx do the serving."""
    parent = process.popen.pid
    family = [parent, *map(int, Path(f"/proc/{parent}/task/{parent}/children").read_text().split())]
    for pid in family:
        os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        for pid in reversed(family):
            os.kill(pid, signal.SIGCONT)
