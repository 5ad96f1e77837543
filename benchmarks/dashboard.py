"""How the dashboard responds in Chromium with a crowd of live coflows, on a k = 8 fat-tree of fake switches.

python -m benchmarks.dashboard [--coflows 1000] [--seconds 10]

The figures in brackets are ratios to the same page with 25 coflows, which fill one page of its list, in the same run.
"""

import argparse
import shutil
import statistics
import tempfile
import time

from playwright.sync_api import Browser, Page, sync_playwright

from benchmarks.controller import cpu_s
from tests.controller.api.dashboard.crowd import named_fat_tree, register_stages
from tests.controller.live import LiveController

_FEW = 25
_REPEATS = 15
# From an event until the frame that shows its effect has been drawn.
_RESPOND_MS = """async ([selector, text]) => {
    const control = document.querySelector(selector);
    await new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve)));
    const startedMs = performance.now();
    if (text === null) control.click();
    else Object.assign(control, { value: text }).dispatchEvent(new Event("input"));
    await new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve)));
    return performance.now() - startedMs;
}"""


def respond_ms(page: Page, selector: str, texts: list[str | None]) -> float:
    """The median, over typing each of these texts in turn. None stands for a click."""
    return statistics.median(page.evaluate(_RESPOND_MS, [selector, texts[n % len(texts)]]) for n in range(_REPEATS))


def choose_ms(page: Page, row: int) -> float:
    link = page.locator("#coflows .name").nth(row)
    name = link.text_content()
    started_s = time.perf_counter()
    link.dispatch_event("click")
    page.wait_for_function("name => document.getElementById('chosen-name').textContent === name", arg=name)
    return 1000 * (time.perf_counter() - started_s)


def controller_percent(live: LiveController, seconds: float) -> float:
    before_s = cpu_s(live)
    time.sleep(seconds)
    return 100 * (cpu_s(live) - before_s) / seconds


def measure(browser: Browser, live: LiveController, seconds: float) -> dict[str, float]:
    figures = {"controller with no page, % of a core": controller_percent(live, seconds)}
    with browser.new_page(viewport={"width": 1440, "height": 860}) as page:
        started_s = time.perf_counter()
        page.goto(live.url)
        page.wait_for_function("() => document.querySelector('#coflows tr') && document.querySelector('.node')")
        figures["opening, ms"] = 1000 * (time.perf_counter() - started_s)
        session = page.context.new_cdp_session(page)
        session.send("Performance.enable")

        def busy_s() -> float:
            metrics = session.send("Performance.getMetrics")["metrics"]
            return next(metric["value"] for metric in metrics if metric["name"] == "TaskDuration")

        before_s = busy_s()
        figures["controller with the page, % of a core"] = controller_percent(live, seconds)
        figures["the page's thread, % busy"] = 100 * (busy_s() - before_s) / seconds
        figures["sorting by name, ms"] = respond_ms(page, 'th[data-label="Name"] button', [None])
        figures["a key in the search, ms"] = respond_ms(page, "#search", ["", "stage-1"])
        figures["choosing a coflow, ms"] = statistics.median(choose_ms(page, row) for row in range(_REPEATS))
        figures["elements"] = page.locator("*").count()
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coflows", type=int, default=1000)
    parser.add_argument("--seconds", type=float, default=10, help="over which each share of a core is taken")
    options = parser.parse_args()
    if not (chromium := shutil.which("chromium")):
        raise SystemExit("chromium is not on the PATH; scripts/setup test installs it")
    with tempfile.TemporaryDirectory() as folder, named_fat_tree(folder) as live, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--no-proxy-server"])
        register_stages(live, range(_FEW))
        measure(browser, live, 1)  # warms up both
        few = measure(browser, live, options.seconds)
        register_stages(live, range(_FEW, options.coflows))
        many = measure(browser, live, options.seconds)
        print(f"{'live coflows':40}{_FEW:8}{live.client.health()['coflows']:10,}")
        for name, baseline in few.items():
            print(f"{name:40}{baseline:8.1f}{many[name]:10.1f} ({many[name] / baseline:.1f})")


if __name__ == "__main__":
    main()
