"""The page, in a real browser: the Chromium on PATH, driven by Playwright."""

import re
import shutil

import bdsim.blocks as stock
import numpy as np
import pytest

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, LowPass, Plant, SineProbe
from ppdzd_blocks.diagrams import Agent, Gains, decentralized

pytest.importorskip("plotly")
playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect
FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
SCRIPT, IMAGE = "</script><script>document.title='hit'</script>", "<img src=x onerror=alert(1)>"
PATIENCE = 30_000  # milliseconds, for a busy machine


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("there is no chromium on PATH")
    expect.set_options(timeout=PATIENCE)
    with playwright.sync_playwright() as driver:
        chromium = driver.chromium.launch(executable_path=program, args=FLAGS)
        yield chromium
        chromium.close()


@pytest.fixture
def visit(browser):
    """Opens a file. Afterwards the page must have said nothing and asked for nothing."""
    page, heard = browser.new_page(viewport={"width": 1300, "height": 900}), []
    page.set_default_timeout(PATIENCE)
    page.on("console", lambda m: m.type in ("error", "warning") and heard.append(m.text))
    page.on("pageerror", lambda error: heard.append(str(error)))
    page.on("dialog", lambda dialog: (heard.append(dialog.message), dialog.dismiss()))

    def go(path, width=1300, wait=True):
        page.on("request", lambda r: r.url != path.as_uri() and heard.append(r.url))
        page.set_viewport_size({"width": width, "height": 900})
        page.goto(path.as_uri())
        if wait:
            page.wait_for_selector("body[data-ready]")
        return page

    yield go
    page.close()
    assert heard == []


def lags():
    """A unit step through two copies of a subsystem, whose lags are 1 s and 2 s."""
    stage = pz.Diagram("stage")
    stage.output("y", stage.input("u") >> stage.add(LowPass(1.0), "lag"))
    top = pz.Diagram("lags")
    level = top.add(stock.Constant(1.0), "level")
    left = level >> top.add(stock.Gain(2)) >> top.add(stock.Gain(0.5)) >> top.add(stage, "left")
    top.connect(level >> top.add(stage, "right"), top.add(stock.Null(), "sink"))
    left >> top.add(stock.Scope(), "scope")
    top.set("right.lag", tau=2.0)
    return top


@pytest.fixture(scope="module")
def lags_page(tmp_path_factory):
    path, top = tmp_path_factory.mktemp("page") / "lags.html", lags()
    top.export(path, run=pz.simulate(top, 8, dt=0.001))
    return path


def part(page, label):
    return page.get_by_role("button", name=label, exact=True)


def click_wire(page, label):
    """With the mouse, on the wire's first stretch."""
    where = """node => {
        node.scrollIntoView({block: "center", inline: "start"});
        const path = node.querySelector("path");
        const point = path.getPointAtLength(5).matrixTransform(path.getScreenCTM());
        return [point.x, point.y];
    }"""
    page.mouse.click(*part(page, f"wire {label}").evaluate(where))


def spans(page):
    script = "plots => plots.map(plot => plot.layout.xaxis.range)"
    return np.array(page.locator(".js-plotly-plot").evaluate_all(script))


def panel(page, name):
    return page.locator(".panel").filter(has=page.get_by_label(f"Plot of {name}", exact=True))


def test_click_a_wire_zoom_and_open_a_subsystem(visit, lags_page):
    page = visit(lags_page)
    expect(page.locator(".panel h2")).to_have_text(["left"])
    expect(page.locator("#diagnosis")).to_be_hidden()
    click_wire(page, "right")
    expect(page.locator(".panel h2")).to_have_text(["right", "left"])
    expect(page.locator(".js-plotly-plot .nsewdrag")).to_have_count(2)

    area = panel(page, "right").locator(".nsewdrag").bounding_box()
    x, y = (lambda t: area["x"] + t / 8 * area["width"]), area["y"] + area["height"] / 2
    page.mouse.move(x(2), y)
    for name, tau in (("left", 1), ("right", 2)):
        value = float(panel(page, name).locator(".legend b").inner_text())
        assert value == pytest.approx(1 - np.exp(-2 / tau), abs=0.005)
    page.mouse.down()
    page.mouse.move(x(4), y, steps=3)
    page.mouse.up()
    expect(panel(page, "left").locator(".xtick").first).not_to_have_text("0 s")
    assert spans(page) == pytest.approx(np.array([[2, 4], [2, 4]]), abs=0.05)
    part(page, "Whole run").click()
    assert spans(page).tolist() == [[0, 8], [0, 8]]

    part(page, "open right").click()
    part(page, "block right.lag").click()
    expect(page.locator("#details pre")).to_contain_text("tau")
    expect(page.locator("#details tr", has_text="tau")).to_have_text("tau2")
    page.locator("#trail").get_by_role("button", name="lags").click()
    click_wire(page, "gain.0")
    expect(page.locator("#details")).to_contain_text('not recorded. Name it, or list "gain.0"')


def test_the_keyboard_reaches_everything_on_a_narrow_screen(visit, lags_page):
    page = visit(lags_page, width=360)

    def tab_to(label):
        for _ in range(30):
            page.keyboard.press("Tab")
            if page.evaluate("document.activeElement.ariaLabel") == label:
                return
        raise AssertionError(f"Tab never reaches {label}")

    tab_to("open left")
    page.keyboard.press("Enter")
    tab_to("block left.lag")
    page.keyboard.press("Space")
    expect(page.locator("#details h2")).to_have_text("left.lag LowPass")
    page.keyboard.press("Escape")
    tab_to("wire level")
    page.keyboard.press("Enter")
    expect(panel(page, "level").locator(".nsewdrag")).to_be_attached()
    tab_to("Plot of level")
    for key in ("Home", "+", "Shift+ArrowRight", "ArrowRight"):
        page.keyboard.press(key)
    assert spans(page).tolist() == [[1, 5], [1, 5]]
    expect(page.locator("#time")).to_have_text(re.compile(r"t = 1\.0[34]"))
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_names_stay_text_in_the_page_and_in_a_notebook(visit, tmp_path):
    inner = pz.Diagram()
    inner.output("y", inner.input("u") >> inner.add(LowPass(1.0), "<!--"))
    top = pz.Diagram(SCRIPT + "{{data}}")
    top.add(stock.Constant([1.0, 2.0]), IMAGE) >> top.add(inner, SCRIPT)
    top.describe(IMAGE, label=SCRIPT, unit="<b>V</b>", channels=[IMAGE, "__proto__"])
    run = pz.simulate(top, 1, dt=0.01)
    top.export(tmp_path / "names.html", run=run)
    page = visit(tmp_path / "names.html")
    assert page.title() == page.locator("h1").inner_text() == SCRIPT + "{{data}}"
    expect(panel(page, IMAGE).locator("h2")).to_have_text(f"{IMAGE} {SCRIPT} (<b>V</b>)")
    expect(panel(page, IMAGE).locator("li")).to_have_text([f"{IMAGE}1", "__proto__2"])
    part(page, f"open {SCRIPT}").click()
    part(page, f"block {SCRIPT}.<!--").click()
    expect(page.locator("#details h2")).to_have_text(f"{SCRIPT}.<!-- LowPass")
    assert (page.locator("img").count(), page.locator("script").count()) == (0, 3)

    page.goto("about:blank")
    page.set_content(top.view(run=run)._repr_html_())
    cell = page.frame_locator("iframe")
    expect(cell.locator("body[data-ready] h1")).to_have_text(SCRIPT + "{{data}}")
    expect(cell.locator(".panel li").first).to_have_text(f"{IMAGE}1")


def test_a_spike_of_one_step_is_in_the_plot(visit, tmp_path):
    top = pz.Diagram()
    top.add(stock.Piecewise(seq=[(0, 0), (50, 7), (50.001, 0)]), "spike")
    top.export(tmp_path / "spike.html", run=pz.simulate(top, 100, dt=0.001, points="all"))
    plot = visit(tmp_path / "spike.html").locator(".js-plotly-plot")
    drawn = plot.evaluate("plot => plot.data.flatMap(trace => trace.y).filter(y => y !== null)")
    assert len(drawn) < 5000 and (min(drawn), max(drawn)) == (0, 7)


def test_a_small_change_of_a_large_value_can_be_read(visit, tmp_path):
    top = pz.Diagram()
    top.add(stock.Step(1, off=1e9, on=1e9 + 0.25), "count")
    top.export(tmp_path / "count.html", run=pz.simulate(top, 2, dt=0.1))
    legend = visit(tmp_path / "count.html").locator(".legend li")
    expect(legend).to_have_text(["count1000000000.25", re.compile(r"axis: add 1000000000\.12")])


def test_a_finding_leads_to_its_signal_and_each_agent_to_its_own(visit, tmp_path):
    plant = Plant(lambda x: (x**2, [x[0] - 2, 2 - x[1], x[2] - 3]), n=3, m=3)
    agents = [Agent(f"a{i}", Box(0, 1), 0.5, [i]) for i in range(3)]
    gains = Gains(k_x=2, k_lambda=2, alpha_x=0.2, alpha_lambda=0.2, eps_g=0.2)
    loop = decentralized(plant, agents, probe=SineProbe([50, 70, 90], 0.03), gains=gains)
    run = pz.simulate(loop, 10)
    loop.export(tmp_path / "agents.html", run=run, expand=[])
    page = visit(tmp_path / "agents.html")
    expect(page.locator("#diagnosis")).to_contain_text("has not settled")
    page.locator("#diagnosis").get_by_role("button", name="Show ").first.click()
    expect(page.locator(".latest li")).to_have_text([re.compile(r"^[xg]\[1\]")])

    part(page, "open a0 and 2 more").click()
    page.get_by_label("Copy").select_option("a2")
    click_wire(page, "a2.mu")
    mu = run["a2.mu"][-1, 0]
    expect(page.locator(".latest h2")).to_have_text("a2.mu")
    assert float(page.locator(".latest b").inner_text()) == pytest.approx(mu, abs=0.001)
