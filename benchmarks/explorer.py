"""The explorer: from a key press on a slider to the redrawn page, in headless Chromium."""

import re
import shutil
import statistics
import subprocess
import sys
import time

import numpy as np
from timing import show

import epiframe as ef

TARGET_MS, MOVES = 100, 30
OFFLINE = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]
# The Python is the last thing that a redraw sends. A timer set in a frame runs once it is painted.
ONE_MOVE = """async ([name, key]) => {
  const page = Bokeh.documents[0], python = page.get_model_by_name("python").properties.html;
  const slider = Bokeh.index.find_one(page.get_model_by_name(name));
  const began = performance.now();
  await new Promise(done => {
    const arrived = () => { python.change.disconnect(arrived); done(); };
    python.change.connect(arrived);
    const handle = slider.shadow_el.querySelector("[role=slider]");
    handle.dispatchEvent(new KeyboardEvent("keydown", {key}));
  });
  await Promise.all([...Bokeh.index.all_views()].map(view => view.ready));
  await new Promise(done => requestAnimationFrame(() => setTimeout(done)));
  return performance.now() - began;
}"""


def explorer(case):
    model = ef.models.SEIRS(beta=0.35)
    if case == "16 age groups":
        model = model.stratify("age", dict.fromkeys(range(16), 62_500), np.full((16, 16), 1 / 16))
    lockdown = ef.Intervention(
        ef.Scale("beta", 0.2), name="lockdown", when="I > 5000", until="I < 1000", repeat=True
    )
    solver = ef.Euler(dt=0.5) if case == "Euler, and the accurate curve" else None
    return ef.explore(model, 730, interventions=[lockdown], solver=solver)


def cpu_ms(case, name):
    """Time the Python of one update: the runs, the charts and the tables, without sending them."""
    slider, laps = explorer(case).__panel__().object.select_one({"name": name}), []
    for _ in range(MOVES):
        began = time.process_time()
        slider.value += 1
        laps.append(time.process_time() - began)
    return 1e3 * statistics.median(laps)


def in_browser(page, name):
    """Return each move's milliseconds, and the processor time of the page's thread for one."""
    session = page.context.new_cdp_session(page)
    session.send("Performance.enable")

    def busy():
        metrics = session.send("Performance.getMetrics")["metrics"]
        return next(x["value"] for x in metrics if x["name"] == "ThreadTime")

    page.evaluate(ONE_MOVE, [name, "ArrowRight"])
    began = busy()
    laps = [page.evaluate(ONE_MOVE, [name, "ArrowRight"]) for _ in range(MOVES)]
    return laps, 1e3 * (busy() - began) / MOVES


def measure(browser, case, names):
    with subprocess.Popen([sys.executable, __file__, case], stdout=subprocess.PIPE) as server:
        try:
            page = browser.new_page(viewport={"width": 1366, "height": 768})
            page.goto(re.search(r"http://\S+", server.stdout.readline().decode())[0])
            page.wait_for_function("window.Bokeh?.documents[0]?.is_idle", timeout=120_000)
            found = {name: in_browser(page, f"slider {name}") for name in names}
            page.close()
        finally:
            server.terminate()
    return [
        {"case": case, "slider": name, "median, ms": statistics.median(laps)}
        | {"90%, ms": np.quantile(laps, 0.9), "target": TARGET_MS}
        | {"Python CPU, ms": cpu_ms(case, f"slider {name}"), "page CPU, ms": busy}
        for name, (laps, busy) in found.items()
    ]


if __name__ == "__main__" and sys.argv[1:]:
    explorer(sys.argv[1]).show(open_browser=False)
elif __name__ == "__main__":
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        sys.exit("This needs Chromium on the PATH.")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=OFFLINE)
        rows = measure(browser, "SEIRS with a lockdown", ["beta", "lockdown.when"])
        rows += measure(browser, "Euler, and the accurate curve", ["beta"])
        rows += measure(browser, "16 age groups", ["beta"])
    show("The explorer, over two years", rows)
