"""What real Varnish and nginx backends do with unusual requests, and what limpet makes of it."""

import collections
import contextlib
import http.client
import itertools
import re
import time

from programs import PATIENCE, Test, fetch, free_port, run, until

# These are types of HTTP/2 frame (RFC 9113, section 6).
HEADERS = 0x1
RST_STREAM = 0x3


def pool(ports, **settings):
    # Fixed names give each key the same home in every run.
    return {"backends": [{"name": f"b{n}", "address": f"127.0.0.1:{port}"} for n, port in enumerate(ports)], **settings}


class Varnish(Test):
    BODY = "0123456789" * 100

    def varnish(self, *flags):
        origin = free_port()
        self.stage.nginx(origin, f'server {{ listen 127.0.0.1:{origin}; return 200 "{self.BODY}"; }}')
        return self.stage.varnish(f'backend origin {{ .host = "127.0.0.1:{origin}"; }}', *flags)

    def test_posts_with_a_cookie_that_varnish_closes_on_eject_nobody(self):
        limpet = self.stage.limpet(pool([self.varnish().port, self.varnish().port]))
        # This is within limpet's limit on a head, and past the 32 KiB at which Varnish closes without a word.
        cookie = {"cookie": "a=" + "x" * 40_000}
        for n in range(30):
            self.assertEqual(fetch(limpet.port, f"/form/{n}", "POST", cookie).status, 502)
            self.assertEqual(limpet.total("limpet_backend_ejected"), 0, f"a cache was ejected after {n + 1} POSTs")
        for n in range(30):
            self.assertEqual(fetch(limpet.port, f"/page/{n}").status, 200)
        self.assertEqual(limpet.total("limpet_backend_picks_total", "failover"), 0)

    def test_good_responses_to_an_http1_client_are_followed_by_no_reset(self):
        requests = 1000
        # The log has the head of each frame that Varnish receives, and room for all of them.
        varnish = self.varnish("-p", "feature=+http2", "-p", "vsl_mask=+H2RxHdr", "-l", "32m")
        limpet = self.stage.limpet(pool([varnish.port], upstream={"protocol": "http2"}), workers=1)
        # Varnish ends a stream with an empty frame of its own, which may come after the client has its whole body.
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", limpet.port, timeout=PATIENCE)) as client:
            for _ in range(requests):
                client.request("GET", "/object")
                self.assertEqual(client.getresponse().read().decode(), self.BODY)
        # Varnish may hold back a connection's log until that connection has closed.
        limpet.stop()

        def received_frames():
            log = run("varnishlog", "-n", self.stage.directory / str(varnish.port), "-d", "-g", "raw", "-i", "H2RxHdr")
            # A frame's head is logged in hexadecimal: three bytes of length, and then the type.
            kinds = collections.Counter(int(kind, 16) for kind in re.findall(r"\[[0-9a-f]{6}([0-9a-f]{2})", log))
            return kinds if kinds[HEADERS] >= requests else None

        frames = until("Varnish has logged every request", received_frames)
        self.assertEqual(frames[RST_STREAM], 0, f"RST_STREAM frames after {requests} good responses")


class Http2Nginx(Test):
    """nginx ends a whole HTTP/2 connection when one request on it has a field that is too large."""

    # This is far more than the sockets and windows on the way can hold, so an unread download stays open.
    FILE_BYTES = 64 << 20

    def setUp(self):
        super().setUp()
        with self.stage.write("file", b"").open("wb") as sparse:
            sparse.truncate(self.FILE_BYTES)
        self.backends = [self.nginx() for _ in range(3)]
        ports = [backend.port for backend in self.backends]
        self.limpet = self.stage.limpet(pool(ports, upstream={"protocol": "http2"}), workers=1)

    def nginx(self):
        port = free_port()
        return self.stage.nginx(port, f"""
            error_log stderr info;
            server {{ listen 127.0.0.1:{port} http2; root {self.stage.directory}; try_files /file =404; }}""")

    def target_at(self, name):
        targets = (f"/{n}" for n in itertools.count())
        return next(key for key in targets if self.limpet.api(f"/p/lookup?key={key}")["candidates"][0]["name"] == name)

    def start_download(self, name):
        client = http.client.HTTPConnection("127.0.0.1", self.limpet.port, timeout=PATIENCE)
        self.addCleanup(client.close)
        client.request("GET", self.target_at(name))
        return client.getresponse()

    def send_large_cookie(self, name):
        response = fetch(self.limpet.port, self.target_at(name), headers={"cookie": "a=" + "x" * 20_000})
        self.assertGreaterEqual(response.status, 400)

    def test_a_request_that_ends_its_connection_is_sent_once(self):
        # A kept connection matters, because its loss could be taken for a close that crossed the request.
        for name in ["b0", "b1", "b2"]:
            self.assertEqual(fetch(self.limpet.port, self.target_at(name), "HEAD").status, 200)
        self.send_large_cookie("b0")
        # nginx logs its refusal before it ends the connection, so the logs are complete by now.
        refusals = [backend.log.read_text().count("too large header") for backend in self.backends]
        self.assertEqual(refusals, [1, 0, 0])

    def test_a_request_that_ends_its_connection_cuts_no_download_from_other_backends(self):
        downloads = {name: self.start_download(name) for name in ["b1", "b2"]}
        self.send_large_cookie("b0")
        for name, download in downloads.items():
            with self.subTest(name):
                received = sum(map(len, iter(lambda download=download: download.read(1 << 20), b"")))
                self.assertEqual(received, self.FILE_BYTES, "the download was cut")


class KeepAliveHint(Test):
    def post_after_a_pause(self, announced_seconds):
        """Gives the response to a POST that comes 1.2 s after another request."""
        port = free_port()
        # A backend's close and a late request cross only now and then. To make that certain, this nginx
        # holds the connection for longer than it announces, and closes it when it is used again.
        self.stage.nginx(port, f"""
            keepalive_timeout 75s {announced_seconds}s;
            map $connection_requests:{announced_seconds} $too_late {{ 2:1 1; default 0; }}
            server {{ listen 127.0.0.1:{port}; if ($too_late) {{ return 444; }} return 200 $connection_requests; }}""")
        limpet = self.stage.limpet(pool([port]), workers=1)
        self.assertEqual(fetch(limpet.port, "/").text, "1")
        time.sleep(1.2)
        return fetch(limpet.port, "/", "POST")

    def test_a_connection_is_not_reused_after_the_time_that_the_backend_announced(self):
        response = self.post_after_a_pause(announced_seconds=1)
        self.assertEqual((response.status, response.text), (200, "1"))

    def test_a_connection_is_reused_within_the_time_that_the_backend_announced(self):
        response = self.post_after_a_pause(announced_seconds=60)
        self.assertEqual((response.status, response.text), (200, "2"))
