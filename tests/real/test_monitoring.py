"""The metrics, the dashboard and the alerts, on a real Prometheus that scrapes the demo."""

import json
import math
import urllib.parse

import yaml

from programs import ROOT, Test, fetch, free_port, run, until

DASHBOARDS = ROOT / "dashboards"


class Monitoring(Test):
    def test_the_scrape_config_and_the_alerts_pass_promtool(self):
        run("promtool", "check", "config", DASHBOARDS / "prometheus.yml")
        run("promtool", "test", "rules", DASHBOARDS / "alerts.test.yml")

    def test_the_metrics_are_clean_and_every_panel_has_data(self):
        demo = self.stage.demo("--traffic", "--traffic-time", "2m")
        metrics = fetch(demo.admin, "/metrics").text
        self.assertEqual(run("promtool", "check", "metrics", input=metrics), "")
        for word in (DASHBOARDS / "alerts.rules.yml").read_text().replace("(", " ").replace("{", " ").replace("[", " ").split():
            if word.startswith("limpet_"):
                self.assertIn(f"# TYPE {word.strip(')')} ", metrics)

        config = yaml.safe_load((DASHBOARDS / "prometheus.yml").read_text())
        config["global"]["scrape_interval"] = "500ms"
        config["rule_files"] = [str(DASHBOARDS / name) for name in config["rule_files"]]
        config["scrape_configs"][0]["static_configs"] = [{"targets": [f"127.0.0.1:{demo.admin}"]}]
        port = free_port()
        self.stage.start(port, "prometheus", "--config.file", self.stage.write("prometheus.yml", json.dumps(config)),
                         "--storage.tsdb.path", "data", "--web.listen-address", f"127.0.0.1:{port}")

        def has_data(query):
            for variable, value in [("$instance", ".*"), ("$pool", "demo"), ("$__rate_interval", "1m")]:
                query = query.replace(variable, value)
            answer = fetch(port, "/api/v1/query?" + urllib.parse.urlencode({"query": query}))
            self.assertIn(answer.status, (200, 503), answer.text)
            return answer.status == 200 and any(math.isfinite(float(row["value"][1])) for row in json.loads(answer.text)["data"]["result"])

        dashboard = json.loads((DASHBOARDS / "limpet.json").read_text())
        queries = [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]
        variables = [variable["query"] for variable in dashboard["templating"]["list"] if variable["type"] == "query"]
        self.assertGreater(len(queries), 15)
        for query in queries + [text.removeprefix("label_values(").rsplit(",", 1)[0] for text in variables]:
            until(f"there is data for {query}", lambda: has_data(query))
