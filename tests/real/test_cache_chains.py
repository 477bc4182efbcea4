"""Whose hits are counted when real caches stand before each other."""

import itertools

from programs import Test, fetch, free_port


class Chains(Test):
    def origin(self, fields):
        port = free_port()
        added = "".join(f'add_header {name} "{value}";' for name, value in {"Cache-Control": "max-age=600", **fields}.items())
        return self.stage.nginx(port, f"server {{ listen 127.0.0.1:{port}; {added} return 200 x; }}").port

    def varnish(self, behind):
        return self.stage.varnish(f'backend b {{ .host = "127.0.0.1:{behind}"; }}').port

    def nginx(self, behind, field="X-Cache-Status"):
        port = free_port()
        return self.stage.nginx(port, f"""
            proxy_cache_path {port}-cache keys_zone=z:1m;
            server {{ listen 127.0.0.1:{port}; location / {{
              proxy_pass http://127.0.0.1:{behind}; proxy_cache z; add_header {field} $upstream_cache_status; }} }}""").port

    def test_the_nearest_cache_s_word_counts_whatever_is_behind_it(self):
        plain = self.origin({})
        talkative = self.origin({"X-Cache-Status": "MISS", "Cache-Status": "cdn; fwd=uri-miss", "X-Cache": "MISS"})
        behind = {
            "an origin that reports": talkative,
            "Varnish": self.varnish(plain),
            "Varnish before an origin that reports": self.varnish(talkative),
            "nginx before an origin that reports": self.nginx(talkative),
            "nginx before Varnish": self.nginx(self.varnish(plain)),
        }
        chains = {
            f"{front.__name__} before {name}": front(port)
            for front, (name, port) in itertools.product([self.varnish, self.nginx], behind.items())
        }
        chains["nginx with X-Cache before Varnish"] = self.nginx(behind["Varnish"], "X-Cache")
        for name, port in chains.items():
            with self.subTest(name):
                limpet = self.stage.limpet({"backends": [f"127.0.0.1:{port}"]})
                for _ in range(100):
                    self.assertEqual(fetch(limpet.port, f"/{port}").text, "x")
                self.assertEqual(limpet.api("/p")["backends"][0]["cache"], {"hit": 99, "miss": 1, "bypass": 0, "unknown": 0})
