"""Works an explorer's page without a browser, through its Bokeh models."""

import html
import re
import warnings

import numpy as np
import pytest

import epiframe as ef

pytest.importorskip("bokeh", reason="the explore extra is not installed")

from bokeh.events import ButtonClick

TOWN = ef.models.SIR(S=9990, I=10, beta=0.3)
MASKS = ef.Intervention(ef.Scale("beta", 0.5), name="masks", when="I > 200", duration=30)
MEASURES = {"cases": ef.Total("infection"), "peak": ef.Peak("I")}
HOSTILE = "=1+1;<img src=x onerror=\"document.title='run'\">$$x^2$$ \\(y\\) @xs $x{0} '\"\n#"


class Tab:
    def __init__(self, model, until=100, *arguments, **options):
        self.given = {"model": model} | options
        self.open(ef.explore(model, until, *arguments, **options))

    def open(self, explorer):
        self.explorer, self.root = explorer, explorer._new_page()
        self.named = {x.name: x for x in self.root.references() if x.name}

    def __getitem__(self, name):
        return self.named[name]

    @property
    def sliders(self):
        return {name.removeprefix("slider ") for name in self.named if name.startswith("slider ")}

    def type(self, key, value):
        self[f"box {key}"].value = str(value)

    def slide(self, key, to):
        slider = self[f"slider {key}"]
        slider.value = (
            {"first": 0, "last": slider.end}[to] if isinstance(to, str) else slider.value + to
        )
        return self[f"box {key}"].value

    def click(self, label):
        self[label]._trigger_event(ButtonClick(self[label]))

    def choose(self, menu, title):
        self[menu].value = next(value for value, text in self[menu].options if text == title)

    def text(self, name):
        return html.unescape(re.sub("<[^>]*>", " ", self[name].html)).strip(" ")

    def table(self, name):
        rows = re.findall("<tr>(.*?)</tr>", self[name].html, re.DOTALL)
        return [[html.unescape(x) for x in re.findall("<t[hd]>([^<]*)", row)] for row in rows]

    def outcome(self, name, column="Now"):
        headings, *rows = self.table("outcomes")
        return next(row for row in rows if row[0] == name)[headings.index(column)]

    def number(self, name, column="Now"):
        return float(self.outcome(name, column).split()[0].replace(",", "").replace("–", "nan"))

    def drawn(self, chart="focus"):
        data = self[chart].data
        lines = zip(data["label"], data["xs"], data["ys"], strict=True)
        return {label: np.array([xs, ys]) for label, xs, ys in lines if label}

    def run_python(self, *, plots=False, **names):
        """Run the page's Python, with only the names that it says it needs."""
        code = self.text("python")
        needed = re.search("# As you gave to ef.explore: (.*)", code)
        namespace = {x: (self.given | names)[x] for x in needed[1].split(", ")} if needed else {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            exec(code if plots else code[: code.index("\nprint(")], namespace)
        return namespace

    def assert_python_agrees(self, quantity, **names):
        found = self.run_python(**names)
        np.testing.assert_allclose(found["result"][quantity], self.drawn()["Now"][1], rtol=1e-9)
        behind = self.table("outcomes")[0][2]
        for run, column in (("result", "Now"), ("baseline", "Baseline"), ("accurate", behind)):
            for name, value in found[run].outcomes.items() if run in found else ():
                assert self.number(name, column) == pytest.approx(value, rel=6e-4, nan_ok=True)
        return found
