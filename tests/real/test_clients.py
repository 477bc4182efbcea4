"""Real clients, and a real proxy in front, doing what a test's own client would not think of."""

import base64
import contextlib
import http.server
import re
import struct
import threading

import httpx

from programs import PATIENCE, Test, fetch, free_port, run, until


class Handler(http.server.BaseHTTPRequestHandler):
    """One instance serves one connection, for as long as that lasts."""

    protocol_version = "HTTP/1.1"

    def answer(self, status, text, fields=None):
        self.send_response(status)
        for name, value in {"content-length": len(text), **(fields or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, *_):
        pass


class ClientTest(Test):
    def serve(self, handler):
        server = self.enterContext(http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler))
        threading.Thread(target=server.serve_forever, daemon=True).start()
        self.addCleanup(server.shutdown)
        return {"backends": [f"127.0.0.1:{server.server_port}"]}

    def nginx(self, directives):
        port = free_port()
        self.stage.nginx(port, f"server {{ listen 127.0.0.1:{port}; {directives} }}")
        return {"backends": [f"127.0.0.1:{port}"]}

    @staticmethod
    def curl(*arguments):
        """Gives each response's body and status, and any complaint of curl's."""
        common = ["-sS", "--noproxy", "*", "--max-time", PATIENCE, "-w", " %{http_code}\n"]
        return run("curl", *common, *arguments, check=False)


class BehindHaproxy(ClientTest):
    def test_connection_cannot_remove_the_address_that_a_trusted_proxy_added(self):
        haproxy, insider, outsider = "127.0.0.2", "127.0.0.3", "127.0.0.4"
        purged = []

        class Cache(Handler):
            def do_PURGE(self):
                purged.append(self.path)
                self.answer(200, "purged")

        pool = {**self.serve(Cache), "broadcast": {"allow": [haproxy, insider]}}
        limpet = self.stage.limpet(pool, **{"trusted-proxies": [haproxy]})
        port = free_port()
        self.stage.haproxy(port, f"""listen front
            bind 127.0.0.1:{port}
            option forwardfor
            server limpet 127.0.0.1:{limpet.port} source {haproxy}""")

        def purge(client, path, *flags):
            return self.curl("--interface", client, "-X", "PURGE", *flags, f"http://127.0.0.1:{port}{path}").split()[-1]

        self.assertEqual(purge(insider, "/allowed"), "200")
        self.assertEqual(purge(outsider, "/denied"), "403")
        self.assertEqual(purge(outsider, "/disguised", "-H", "Connection: x-forwarded-for"), "403")
        self.assertEqual(purged, ["/allowed"])


class Httpx(ClientTest):
    """Over HTTP/2, httpx declares a body's length and then ends the stream with an empty frame of its own."""

    def post(self, backend_seconds, stall, first_byte):
        over = threading.Event()

        class Slow(Handler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers["content-length"]))
                if not over.wait(backend_seconds):
                    with contextlib.suppress(ConnectionError):
                        self.answer(200, body.decode())

        pool = {**self.serve(Slow), "timeouts": {"first-byte": first_byte}}
        self.addCleanup(over.set)
        limpet = self.stage.limpet(pool, timeouts={"stall": stall})
        with httpx.Client(http1=False, http2=True, timeout=PATIENCE, trust_env=False) as client:
            return client.post(f"http://127.0.0.1:{limpet.port}/", content=b"hello")

    def test_a_post_that_is_sent_may_wait_longer_than_stall(self):
        response = self.post(backend_seconds=5, stall="2s", first_byte="60s")
        self.assertEqual((response.status_code, response.text), (200, "hello"))

    def test_a_post_that_is_sent_waits_no_longer_than_first_byte(self):
        response = self.post(backend_seconds=15, stall="60s", first_byte="1s")
        self.assertEqual(response.status_code, 504)
        self.assertIn("http_response_timeout", response.headers["proxy-status"])


class ApacheBench(ClientTest):
    def test_keep_alive_is_not_promised_for_a_response_that_a_close_ends(self):
        # Server-side includes make nginx send no length, and ab speaks HTTP/1.0, which has no chunks.
        limpet = self.stage.limpet(self.nginx("ssi on; default_type text/html; return 200 hello;"))
        self.assertIsNone(fetch(limpet.port, "/").getheader("content-length"))
        # With -r, ab counts a reset as a failure and goes on.
        report = run("ab", "-k", "-r", "-n", 200, "-c", 4, f"http://127.0.0.1:{limpet.port}/")
        counts = dict(re.findall(r"(Complete|Failed|Non-2xx) \w+: +(\d+)", report))
        self.assertEqual(counts, {"Complete": "200", "Failed": "0"})


class Curl(ClientTest):
    def test_an_http2_upload_that_is_refused_unread_shows_the_413(self):
        pair = self.stage.certificate()
        limpet = self.stage.limpet(self.nginx("client_max_body_size 1k;"), {"tls": [pair]})
        upload = self.stage.write("upload", bytes(1_000_000))
        url = f"https://127.0.0.1:{limpet.port}/"
        # Whether curl reads the response before anything that follows it is a race, so once proves little.
        for _ in range(20):
            output = self.curl("--http2", "--cacert", pair["cert"], "--data-binary", f"@{upload}", url)
            self.assertRegex(output, r"(?s)\A<html>.*413 Request Entity Too Large.* 413\n\Z")

    def test_signing_in_by_ntlm_signs_in_no_other_client(self):
        signed_in = set()

        class Ntlm(Handler):
            """Like IIS, it remembers the user for the rest of the connection. It takes any password."""

            NEGOTIATE, CHALLENGE, AUTHENTICATE = 1, 2, 3
            # This has no target name, the flags for 8-bit text and NTLM, and a nonce (MS-NLMP, section 2.2.1.2).
            CHALLENGE_MESSAGE = struct.pack("<8sI8xI8s8x", b"NTLMSSP", CHALLENGE, 0x202, b"12345678")
            challenged = False
            user = None

            def do_GET(self):
                message = base64.b64decode(self.headers.get("authorization", "").removeprefix("NTLM "))
                kind = int.from_bytes(message[8:12], "little")
                if kind == self.NEGOTIATE:
                    self.challenged = True
                    challenge = base64.b64encode(self.CHALLENGE_MESSAGE).decode()
                    self.answer(401, "", {"www-authenticate": f"NTLM {challenge}"})
                    return
                if kind == self.AUTHENTICATE and self.challenged:
                    length, _, offset = struct.unpack_from("<HHI", message, 36)
                    self.user = message[offset:offset + length].decode()
                    signed_in.add(self)
                if self.user:
                    self.answer(200, self.user)
                else:
                    self.answer(401, "nobody", {"www-authenticate": "NTLM"})

            def finish(self):
                signed_in.discard(self)
                super().finish()

        # With one worker, every client draws on the same idle connections, and none of those expires here.
        limpet = self.stage.limpet({**self.serve(Ntlm), "timeouts": {"idle": "10m"}}, workers=1)
        url = f"http://127.0.0.1:{limpet.port}/"
        # curl signs in for the first request alone, and relies on the connection for the second.
        self.assertEqual(self.curl("--ntlm", "--user", "alice:secret", url, url), "alice 200\n" * 2)
        self.assertEqual(self.curl(url), "nobody 401\n")
        until("the connection that alice signed in on has closed", lambda: not signed_in)
