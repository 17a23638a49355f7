"""The command's own server, and its page in headless Chromium."""

import http.client
import os
import re
import shutil
import signal
import subprocess
import sys
from urllib.parse import urlsplit

import pandas as pd
import pytest
from driving import HOSTILE, MASKS, TOWN
from helpers import ROOT

import epiframe as ef

PATIENCE = 120_000  # milliseconds
OFFLINE = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]
MODEL = TOWN.replace(I=ef.Compartment(10, label=HOSTILE), gamma=ef.Parameter(0.1, doc=HOSTILE))
IDLE = ef.Intervention(ef.Scale("gamma", 1), name=HOSTILE, start=90)


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    ef.save(MODEL, file := tmp_path_factory.mktemp("explorer") / "town.json", [MASKS, IDLE])
    command = [sys.executable, "-m", "epiframe", "explore", file, "--no-browser"]
    # Bokeh's own settings must neither open the server up nor send the page elsewhere.
    environment = os.environ | {"BOKEH_ALLOW_WS_ORIGIN": "*", "BOKEH_RESOURCES": "cdn"}
    with subprocess.Popen(command, cwd=ROOT, env=environment, stdout=subprocess.PIPE) as server:
        try:
            yield re.search(r"http://\S+", server.stdout.readline().decode())[0]
            if sys.platform != "win32" and signal.getsignal(signal.SIGINT) != signal.SIG_IGN:
                server.send_signal(signal.SIGINT)
                assert server.wait(60) == 0
        finally:
            server.kill()


@pytest.fixture
def browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    path = next(filter(None, map(shutil.which, names)), None)
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        path = None
    if path is None:
        give_up = pytest.fail if os.environ.get("EPIFRAME_NEEDS_BROWSER") else pytest.skip
        give_up("the explorer was not tested in a browser: that needs Chromium and Playwright")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=OFFLINE, timeout=PATIENCE)


def test_it_answers_this_computer_and_its_own_pages_alone(address):
    own = urlsplit(address)
    upgrade = {"Connection": "Upgrade", "Upgrade": "websocket", "Sec-WebSocket-Version": "13"}
    upgrade["Sec-WebSocket-Key"] = "dGhlIHNhbXBsZSBub25jZQ=="

    def status(path, **headers):
        connection = http.client.HTTPConnection(own.hostname, own.port, timeout=PATIENCE / 1000)
        try:
            connection.request("GET", path, headers=headers)
            return connection.getresponse().status
        finally:
            connection.close()

    assert own.hostname == "127.0.0.1"
    assert status("/") == 200
    assert status("/", Host=f"other.invalid:{own.port}") == 403
    assert status("/ws", Origin="http://other.invalid", **upgrade) == 403
    assert status("/ws", Origin=f"http://127.0.0.1:{own.port + 1}", **upgrade) == 403
    with pytest.raises(ef.ModelError, match=f"Cannot listen on port {own.port}"):
        ef.explore(TOWN, 1).show(own.port, open_browser=False)


def test_a_slider_moves_the_outcome(browser, address):
    context, requests, errors = browser.new_context(), [], []
    context.set_default_timeout(PATIENCE)
    context.on("request", lambda request: requests.append(request.url))
    context.on("weberror", lambda error: errors.append(error.error))
    context.on("console", lambda line: line.type == "error" and errors.append(line.text))

    def wait_for_cases(page, beta):
        outcomes = {"cases": ef.Total("infection")}
        cases = ef.simulate(MODEL.replace(beta=beta), 100, [MASKS], outcomes=outcomes).outcomes
        row = page.get_by_role("row").filter(has_text="Total infection")
        row.locator("td").first.filter(has_text=f"{cases['cases']:,.0f}").wait_for()

    (page := context.new_page()).goto(address)
    wait_for_cases(page, 0.3)
    beta = page.get_by_role("group", name="beta", exact=True)
    beta.get_by_role("slider").press("End")
    wait_for_cases(page, 0.9)

    beta.get_by_role("textbox").fill("-1")
    beta.get_by_role("textbox").press("Enter")
    page.get_by_role("alert").filter(has_text="cannot be negative").wait_for()
    beta.get_by_role("slider").press("ArrowRight")
    page.get_by_role("alert").wait_for(state="detached")

    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()
    assert set(pd.read_csv(download.value.path())["beta"]) == {0.005}

    page.locator(".bk-Figure").last.hover()
    page.locator(".bk-tooltip-content").filter(has_text=HOSTILE.splitlines()[0]).first.wait_for()
    assert page.get_by_text("$$x^2$$").count() >= 5
    assert page.locator("img, mjx-container").count() == 0
    assert page.title().endswith("epiframe")

    (other := context.new_page()).set_viewport_size({"width": 360, "height": 740})
    other.goto(address)
    wait_for_cases(other, 0.3)
    assert other.evaluate("document.documentElement.scrollWidth") <= 360
    assert [url for url in requests if not url.startswith((address, "blob:", "data:"))] == []
    assert errors == []
