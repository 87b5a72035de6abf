"""The dashboard in headless Chromium."""

import logging
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

from scattermap.blocks import Block, Event, Score, SparsityMap
from scattermap.flowgraphs import Flowgraph, start
from scattermap.tools.bench.browser import FLAGS, find_chromium
from scattermap.tools.dashboard import serve

pytestmark = pytest.mark.skipif(not find_chromium(), reason="Chromium is not installed; .ci/run installs it")
expect.set_options(timeout=60_000)

MARKUP = "<img src=x onerror=alert(1)>"
COLOURS = """canvas => {
    const pixels = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    return new Set(new Uint32Array(pixels.data.buffer)).size;
}"""


class Chatty(Block):
    inputs = {"map": SparsityMap}

    def process(self, frame):
        logging.getLogger(__name__).warning("%s", MARKUP)
        return [Event(**frame.stamp, what=MARKUP, user=0), Score(**frame.stamp, metrics={MARKUP: (1, 1)})]


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=find_chromium(), args=list(FLAGS))


@contextmanager
def opened(browser, graph, *settings):
    """Also holds the page to no script error, and to no request that leaves its own server."""
    graph.override(["system.antennas=32", "system.fast_bursts=2", "run.pace=10", *settings])
    errors, requests = [], []
    with start(graph, in_process=True) as chain, serve(chain) as address, browser.new_page() as page:
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        yield chain, page
    assert not errors and all(url.startswith(address) for url in requests)


def test_every_panel_of_mobile_is_drawn_and_the_end_is_told(browser):
    with opened(browser, Flowgraph.load("mobile")) as (chain, page):
        expect(page.locator("#scores")).to_contain_text("BER")
        expect(page.locator("#events")).to_contain_text("appeared")
        expect(page.locator("#constellations .tile").first).to_contain_text("dB")
        expect(page.locator("#truth-key")).to_be_visible()
        assert page.locator("#maps canvas").count() == 8 and page.locator(".block").count() == 10
        expect(page.locator("#paths th").nth(1)).to_have_text("azimuth, deg")
        assert page.locator("#edges path").count() == len(chain.plan.edges)
        for name in ("#maps canvas", "#beams", "#tracks", "#constellations canvas", "#scores canvas"):
            assert page.locator(name).first.evaluate(COLOURS) > 5, name
        page.locator("#maps .tile").nth(2).click()
        expect(page.locator("#maps .badge")).to_have_text(["2"])
        chain.stop()
        expect(page.locator("#banner")).to_contain_text("The run has ended")
        expect(page.locator("[name='source.snr_db']")).to_be_disabled()


@pytest.mark.parametrize(
    ("array", "antennas", "note"), [("panel:4x4", 16, "elevation against"), ("circle:5", 5, "from above")]
)
def test_other_arrays_show_their_directions(browser, array, antennas, note):
    sizes = f"system.array={array}", f"system.antennas={antennas}", "system.users=2"
    with opened(browser, Flowgraph.load("live"), *sizes) as (_, page):
        expect(page.locator("#directions-note")).to_contain_text(note)
        expect(page.locator("#paths .badge").first).to_have_text("0")
        expect(page.locator("#beams")).to_be_hidden()
        assert page.locator("#directions").evaluate(COLOURS) > 20


def test_controls_change_the_chain_and_follow_it(browser):
    with opened(browser, Flowgraph.load("paper")) as (chain, page):
        page.get_by_label("Lower snr_db").click()
        page.locator("[name='scanner.method']").select_option("mf")
        threshold = page.locator("[name='detector.false_alarm']")
        for text, notice in (("1e-5", "holds from sweep"), ("7", "less than 1")):
            threshold.fill(text)
            threshold.press("Enter")
            expect(page.locator("[data-name='detector'] .notice").first).to_contain_text(notice)
        expect(threshold).to_have_value("1e-5")
        params = chain.params()
        assert (params["source"]["snr_db"], params["scanner"]["method"]) == (25, "mf")
        assert params["detector"]["false_alarm"] == 1e-5

        chain.replace("detector", "tracker")
        chain.set("source.snr_db", 12)
        expect(page.locator("[name='detector.false_user']")).to_be_visible()
        expect(page.locator("[name='source.snr_db']")).to_have_value("12")


def test_a_blocks_text_stays_text_and_many_users_are_paged(browser):
    graph = Flowgraph.load("paper")
    graph.remove("scorer")
    graph.add("chatty", Chatty)
    graph.connect("detector.map", "chatty.map")
    with opened(browser, graph, "system.users=20", "source.active_users=0") as (_, page):
        expect(page.locator("#events")).to_contain_text(MARKUP)
        expect(page.locator("#scores")).to_contain_text(MARKUP)
        expect(page.locator("#warnings")).to_contain_text(MARKUP)
        assert page.locator("img").count() == 0
        page.locator("#pages button").last.click()
        expect(page.locator("#maps .badge")).to_have_text(["16", "17", "18", "19"])
