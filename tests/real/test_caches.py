"""limpet before real Varnish and nginx caches."""

import collections
import http.server
import json
import socket
import threading
import time

from programs import Test, fetch, free_port, until


class Origin(http.server.ThreadingHTTPServer):
    """Records each fetch, and answers with its present version."""

    request_queue_size = 128

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.fetches.append(self.path)
            self.server.open.wait(60)
            self.wfile.write(f"HTTP/1.0 200 OK\r\ncache-control: max-age=3600\r\ncontent-length: 2\r\n\r\n{self.server.version}".encode())

    def __init__(self):
        super().__init__(("127.0.0.1", 0), self.Handler)
        self.fetches, self.version, self.open = [], "v1", threading.Event()
        self.open.set()
        threading.Thread(target=self.serve_forever, daemon=True).start()


class Caches(Test):
    SITE = {"host": "site.test"}

    def setUp(self):
        super().setUp()
        self.origin = self.enterContext(Origin())
        self.addCleanup(self.origin.shutdown)

    def varnishes(self, count):
        vcl = f"""backend origin {{ .host = "127.0.0.1:{self.origin.server_port}"; }}
                  sub vcl_recv {{ if (req.method == "PURGE") {{ return (purge); }} }}"""
        return [self.stage.varnish(vcl).port for _ in range(count)]

    def nginx_cache(self):
        port = free_port()
        return self.stage.nginx(port, f"""
            proxy_cache_path {port}-cache keys_zone=z:1m;
            server {{ listen 127.0.0.1:{port}; location / {{
              proxy_pass http://127.0.0.1:{self.origin.server_port}; proxy_cache z; add_header x-cache-status $upstream_cache_status; }} }}""").port

    @staticmethod
    def pool(ports, **settings):
        return {"backends": [{"name": f"c{n}", "address": f"127.0.0.1:{port}"} for n, port in enumerate(ports)], **settings}

    def test_each_object_is_fetched_once_and_each_cache_s_hits_are_read(self):
        limpet = self.stage.limpet(self.pool([*self.varnishes(3), self.nginx_cache()]))
        for n in list(range(200)) * 3:
            self.assertEqual(fetch(limpet.port, f"/{n}").text, "v1")
        self.assertEqual(sorted(self.origin.fetches), sorted(f"/{n}" for n in range(200)))
        for backend in limpet.api("/p")["backends"]:
            keys = backend["picks"]["home"] // 3
            self.assertGreater(keys, 0)
            self.assertEqual(backend["cache"], {"hit": 2 * keys, "miss": keys, "bypass": 0, "unknown": 0})

    def test_after_an_overflow_and_a_purge_no_cache_serves_the_old_body(self):
        ports = self.varnishes(4)
        limpet = self.stage.limpet(self.pool(ports))
        self.origin.open.clear()
        clients = [self.enterContext(socket.create_connection(("127.0.0.1", limpet.port))) for _ in range(40)]
        for client in clients:
            client.sendall(b"GET /hot HTTP/1.0\r\nhost: site.test\r\n\r\n")
        until("the key has overflowed", lambda: len(self.origin.fetches) >= 3)
        self.origin.open.set()
        until("all are served", lambda: limpet.total("requests_total", "2xx") == 40)
        self.origin.version = "v2"
        bodies = lambda: [fetch(port, "/hot", headers=self.SITE).text for port in ports]
        self.assertGreaterEqual(bodies().count("v1"), 3)
        self.assertTrue(json.loads(fetch(limpet.port, "/hot", "PURGE", self.SITE).text)["ok"])
        self.assertEqual(bodies(), ["v2"] * 4)

    def test_warm_up_cuts_the_origin_s_peak_to_under_a_third(self):
        ports, keys, peaks = self.varnishes(5), 500, {}
        for warm_up in [0, 15]:
            settings = {"policy": "maglev", "warm-up": f"{warm_up}s"}
            limpet = self.stage.limpet(self.pool(ports[:4], **settings))

            def one_round():
                """Asks for every key once, over a second."""
                start = time.monotonic()
                for n in range(keys):
                    self.assertEqual(fetch(limpet.port, f"/{warm_up}/{n}").status, 200)
                    time.sleep(max(0, start + n / keys - time.monotonic()))
                fetches, self.origin.fetches = self.origin.fetches, []
                return fetches

            one_round()
            limpet.reload(self.pool(ports, **settings))
            rounds = [one_round() for _ in range(warm_up + 2)]
            self.assertEqual(max(collections.Counter(sum(rounds, [])).values()), 1, "a key moved twice")
            peaks[warm_up] = max(map(len, rounds))
        print(f"\npeak origin fetches a second, by seconds of warm-up: {peaks}")
        self.assertLess(peaks[15], peaks[0] / 3)
