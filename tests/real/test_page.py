"""The status page and simulate's report in headless Chromium. SCREENSHOTS=DIRECTORY keeps pictures."""

import os
import re

from playwright.sync_api import expect, sync_playwright

from programs import LIMPET, ROOT, Test, fetch, free_port, program, run

expect.set_options(timeout=45_000)
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"]


class Page(Test):
    def setUp(self):
        super().setUp()
        browser = self.enterContext(sync_playwright()).chromium.launch(executable_path=program("chromium"), args=QUIET)
        self.addCleanup(browser.close)
        self.page, self.errors, self.requests = browser.new_page(viewport={"width": 1200, "height": 600}), [], []
        self.page.on("console", lambda message: message.type == "error" and self.errors.append(message.text))
        self.page.on("pageerror", self.errors.append)
        self.page.on("request", lambda request: self.requests.append(request.url))

    def picture(self, name):
        if directory := os.environ.get("SCREENSHOTS"):
            self.page.screenshot(path=f"{directory}/{name}.png", full_page=True)

    def assert_fits(self):
        self.assertEqual(self.page.locator("html").evaluate("html => html.scrollWidth - html.clientWidth"), 0)

    def test_the_demo_s_crowd_failure_and_end_all_show(self):
        demo, page = self.stage.demo("--traffic", "--traffic-time", "2m"), self.page
        page.goto(f"http://127.0.0.1:{demo.admin}/")
        expect(page.locator("#backends tbody tr")).to_have_count(4)
        for _ in range(3):
            page.keyboard.press("Tab")
        page.keyboard.type("/news/story-1?from=feed\n")
        expect(page.locator("#answer")).to_have_text(re.compile(r"^/news/story-1 goes to cache-\d: "))
        expect(page.locator("#hot tbody tr").first).to_contain_text(re.compile(r"/news/story-1\d{3}"))
        expect(page.locator("#spread")).to_have_text(re.compile(r"^[1-9]\d\.\d%$"))
        self.picture("light")

        light = page.locator("body").evaluate("body => getComputedStyle(body).backgroundColor")
        page.emulate_media(color_scheme="dark")
        expect(page.locator("body")).not_to_have_css("background-color", light)
        expect(page.locator("#backends")).to_contain_text(re.compile("down.*closed"))
        self.picture("dark")
        page.set_viewport_size({"width": 360, "height": 700})
        expect(page.locator("#backends")).to_contain_text(re.compile(r"warming \d+%"))
        self.assert_fits()
        self.picture("narrow")

        self.assertEqual(self.errors, [])
        self.assertTrue(all(url.startswith(f"http://127.0.0.1:{demo.admin}/") for url in self.requests))
        demo.stop()
        expect(page.get_by_role("status")).to_contain_text("Stale: data is from")

    def test_names_and_keys_stay_text(self):
        markup = "<img src=x onerror=alert(1)>" + "long" * 40
        backends = [{"name": markup, "address": f"127.0.0.1:{free_port()}"}]
        limpet, page = self.stage.limpet({"hash-key": {"header": "x-key"}, "reveal-keys": True, "backends": backends}), self.page
        fetch(limpet.port, "/", headers={"x-key": markup})
        page.set_viewport_size({"width": 360, "height": 700})
        page.goto(f"http://127.0.0.1:{limpet.admin}/")
        page.get_by_label("Where does this key go?").last.fill(markup)
        page.get_by_role("button", name="Look up").click()
        for place in ["#backends", "#hot", "#answer"]:
            expect(page.locator(place)).to_contain_text(markup)
        expect(page.locator("main img")).to_have_count(0)
        self.assert_fits()
        self.assertEqual(self.errors, [])

    def test_the_simulator_s_report_needs_nothing_else(self):
        report = self.stage.directory / "report.html"
        run(LIMPET, "simulate", "-c", ROOT / "config/cdn-tier.yaml", "--pool", "assets", "--flash-crowd", "60s",
            "--crowd-share", "85%", "--add", "assets-4@120s", "--html", report)
        self.page.goto(report.as_uri())
        expect(self.page.get_by_role("img")).to_have_count(4)
        self.picture("report")
        self.assertEqual((self.errors, self.requests), ([], [report.as_uri()]))
