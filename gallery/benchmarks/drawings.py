"""How wide the loops' drawings are and how long they take, and the size and speed of their pages.

The pages need plotly, Playwright, and chromium on PATH. Times are processor seconds.
"""

import os
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
from timing import table

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, Plant, SineProbe
from ppdzd_blocks.diagrams import Agent, Gains, adaptive, centralized, decentralized, self_tuning
from ppdzd_blocks.diagrams.demos.feeder import voltage
from ppdzd_blocks.drawing.output import geometry_of

GAINS = Gains(k_x=2, k_lambda=2, alpha_x=0.2, alpha_lambda=0.5, eps_g=0.2)
FLAGS = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
FLAGS += ["--disable-background-networking", "--disable-component-update"]
ROUNDS = 3


def agents(n):
    plant = Plant(lambda x: ((x - 0.8) ** 2, x - np.linspace(0.3, 0.7, n)), n=n, m=n)
    team = [Agent(f"agent {i}", Box(0, 1), 0.2, [i], channels=[0]) for i in range(n)]
    return decentralized(plant, team, probe=SineProbe([50], 0.05), gains=GAINS)


def drawings(folder):
    two = Plant(lambda x: (x @ x, [1 - x.sum()]), n=2, m=1), Box(0, 1)
    cases = {
        "`centralized`": (
            centralized(*two, probe=SineProbe([50, 70], 0.05), gains=GAINS, x0=0.5),
            {},
        ),
        "`self_tuning`": (self_tuning(*two, x0=0.5), {}),
        "`adaptive`, with the `Optimizer` open": (adaptive(*two, x0=0.5), {"expand": "optimizer"}),
        "`decentralized`, 4 agents, `expand=True`": (agents(4), {"expand": True}),
        "`decentralized`, 100 agents": (agents(100), {}),
    }
    rows = []
    for name, (loop, options) in cases.items():
        times = []
        for _ in range(ROUNDS):
            start = time.process_time()
            loop.export(folder / "loop.svg", **options)
            times.append(time.process_time() - start)
        drawn = geometry_of(loop, **options)
        smallest = drawn.scale * min(label.text.size for label in drawn.labels)
        width = drawn.scale * drawn.width * 2.54 / 72
        rows.append((name, f"{width:.1f}", f"{smallest:.1f}", f"{min(times):.2f}"))
    return table(("Diagram", "Width (cm)", "Smallest text (pt)", "Time (s)"), rows)


def visit(browser, path):
    """The wall-clock seconds until the page is ready, and its main thread's for a zoom."""
    page = browser.new_page(viewport={"width": 1400, "height": 900})
    page.set_default_timeout(120_000)
    tools = page.context.new_cdp_session(page)
    tools.send("Performance.enable", {"timeDomain": "threadTicks"})

    def spent():
        metrics = tools.send("Performance.getMetrics")["metrics"]
        return next(metric["value"] for metric in metrics if metric["name"] == "TaskDuration")

    start = time.perf_counter()
    page.goto(path.as_uri())
    page.evaluate("""async () => {
        while (!document.body.dataset.ready) await new Promise(requestAnimationFrame);
    }""")
    ready, before = time.perf_counter() - start, spent()
    page.evaluate("document.getElementById('zoom-in').click(); new Promise(requestAnimationFrame)")
    zoom = spent() - before
    page.close()
    return ready, zoom


def pages(folder):
    from playwright.sync_api import sync_playwright

    demo, many = voltage(), agents(100)
    cases = {
        "The voltage demo": (demo.loop, demo.runs[""]),
        "100 agents": (many, pz.simulate(many, 10)),
    }
    rows = []
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=FLAGS)
        for name, (loop, run) in cases.items():
            loop.export(path := folder / f"{name}.html", run=run)
            ready, zoom = np.min([visit(browser, path) for _ in range(ROUNDS)], axis=0)
            rows.append((name, f"{path.stat().st_size / 1e6:.1f}", f"{ready:.1f}", f"{zoom:.2f}"))
        browser.close()
    return table(("Page", "Size (MB)", "Ready (s)", "A zoom (s)"), rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["PPDZD_CACHE_DIR"] = scratch
        print(drawings(Path(scratch)), pages(Path(scratch)), sep="\n\n")
