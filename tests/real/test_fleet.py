"""Real caches that freeze, are cut off and come back."""

import concurrent.futures
import contextlib
import http.client
import json
import socket
import time

from programs import Test, fetch, free_port, until
from tier import Link, Nameserver, Origin, frozen

SITE = {"host": "site.test"}
PATHS = [f"/{n}" for n in range(90)]


class Fleet(Test):
    def setUp(self):
        super().setUp()
        self.origin = Origin(self.stage)

    def varnish(self):
        return self.stage.varnish(f"""backend origin {{ .host = "127.0.0.1:{self.origin.server_port}"; }}
                                      sub vcl_recv {{ if (req.method == "PURGE") {{ return (purge); }} }}""")

    def nginx(self):
        port = free_port()
        return self.stage.nginx(port, f"""
            proxy_cache_path {port}-cache keys_zone=z:1m;
            server {{ listen 127.0.0.1:{port};
              if ($request_method = PURGE) {{ rewrite ^ /purge last; }}
              location = /purge {{ proxy_cache_purge z $request_uri; }}
              location / {{
                proxy_pass http://127.0.0.1:{self.origin.server_port}; proxy_cache z; proxy_cache_key $request_uri; }} }}""",
            modules="load_module /usr/lib/nginx/modules/ngx_http_cache_purge_module.so;")

    def before(self, caches, **settings):
        backends = [{"name": f"c{n}", "address": f"127.0.0.1:{cache.port}"} for n, cache in enumerate(caches)]
        self.limpet = self.stage.limpet({"backends": backends, "backend-header": "x-backend", **settings})

    def state(self, name):
        return self.limpet.api(f"/p/backends/{name}")["state"]

    def get_all(self):
        """The different bodies, and the backends that served."""
        answers = [fetch(self.limpet.port, path, headers=SITE) for path in PATHS]
        return {answer.text for answer in answers}, {answer.getheader("x-backend") for answer in answers}

    def purge_all(self):
        """The different pairs of a status and the backends owed."""
        self.origin.versions.update(PATHS)
        answers = [fetch(self.limpet.port, path, "PURGE", SITE) for path in PATHS]
        return {(answer.status, *json.loads(answer.text)["owed"]) for answer in answers}

    def assert_only_new_bodies_until_it_serves(self, name):
        def serves():
            bodies, backends = self.get_all()
            self.assertEqual(bodies, {"v1"})
            return name in backends

        until(f"{name} serves again", serves)
        self.assertTrue(serves())

    def test_a_varnish_that_is_cut_off_during_a_purge_never_serves_the_old_body(self):
        caches = [self.varnish() for _ in range(3)]
        link = Link(self.stage, caches[0].port)
        self.before([link, *caches[1:]])
        self.assertEqual(self.get_all(), ({"v0"}, {"c0", "c1", "c2"}))
        link.cut()
        self.assertEqual(self.purge_all(), {(502, "c0")})
        self.assertIn("v0", {fetch(caches[0].port, path, headers=SITE).text for path in PATHS})
        link.connect()
        self.assert_only_new_bodies_until_it_serves("c0")

    def test_a_varnish_that_is_frozen_during_a_purge_never_serves_the_old_body(self):
        caches = [self.varnish() for _ in range(3)]
        self.before(caches, **{"health-check": {"path": "/up", "interval": "200ms"}})
        self.get_all()
        with frozen(caches[0]):
            until("c0 is down", lambda: self.state("c0") == "down")
            self.assertEqual(self.purge_all(), {(502, "c0")})
        self.assert_only_new_bodies_until_it_serves("c0")

    def test_a_varnish_that_is_out_of_dns_during_a_purge_never_serves_the_old_body(self):
        targets = {f"c{n}.test": ("127.0.0.1", self.varnish().port) for n in range(3)}
        absent = f"c0.test:{targets['c0.test'][1]}"
        dns = Nameserver(self.stage, "_http._tcp.test")
        dns.publish(targets)
        discovery = {"srv": dns.name, "nameservers": f"127.0.0.1:{dns.port}"}
        self.limpet = self.stage.limpet({"discovery": discovery, "backend-header": "x-backend"})
        self.assertIn(absent, self.get_all()[1])
        dns.publish({host: target for host, target in targets.items() if host != "c0.test"})
        until("c0 has left", lambda: len(self.limpet.api("/p")["backends"]) == 2)
        self.assertEqual(self.purge_all(), {(200, absent)})
        dns.publish(targets)
        self.assert_only_new_bodies_until_it_serves(absent)

    def test_a_purge_succeeds_on_nginx_caches_that_do_not_all_hold_the_object(self):
        self.before([self.nginx(), self.nginx()])
        self.get_all()
        answer = fetch(self.limpet.port, "/never-fetched", "PURGE", SITE)
        self.assertEqual(answer.status, 200)
        # Which of the two depends on the version of the module.
        self.assertIn({result["status"] for result in json.loads(answer.text)["results"]}, [{404}, {412}])
        self.assertEqual(self.purge_all(), {(200,)})
        self.assertEqual(self.get_all()[0], {"v1"})

    def test_a_frozen_cache_is_ejected_on_default_settings_and_comes_back(self):
        for start in [self.varnish, self.nginx]:
            caches = [start() for _ in range(3)]
            self.before(caches, **{"health-check": "on"})

            def give_up_on_some():
                for path in PATHS[:12]:
                    with socket.create_connection(("127.0.0.1", self.limpet.port), 0.2) as client, contextlib.suppress(OSError):
                        client.sendall(f"GET {path} HTTP/1.1\r\nhost: site.test\r\n\r\n".encode())
                        client.recv(1000)
                return self.state("c0") == "ejected"

            with frozen(caches[0]):
                began = time.monotonic()
                until("c0 is ejected", give_up_on_some)
                print(f"\n{start.__name__} was out after {time.monotonic() - began:.1f} s")
                self.assertEqual(self.get_all(), ({"v0"}, {"c1", "c2"}))
            until("c0 is back", lambda: self.state("c0") == "up")

    def test_an_origin_that_is_slow_or_cuts_its_bodies_ejects_no_cache(self):
        self.before([self.varnish(), self.varnish(), self.nginx()])
        with concurrent.futures.ThreadPoolExecutor(30) as clients:
            answers = clients.map(lambda n: fetch(self.limpet.port, f"/slow/{n}").status, range(30))
            self.assertEqual(set(answers), {200})
        for n in range(90):
            with contextlib.suppress(http.client.HTTPException, OSError):
                fetch(self.limpet.port, f"/cut/{n}" if n % 10 else "/whole")
        time.sleep(1)
        self.assertGreater(self.limpet.total("errors_total", "truncated"), 40)
        self.assertNotIn("ejected", self.limpet.log.read_text())
