"""Thresholds, close-ups, years, strips, regional shading, sweeps and the routes of arrows."""

import io
import itertools
import pickle
import types

import attrs
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path
from matplotlib.transforms import Affine2D

import epiframe as ef
from epiframe.model import definition_of
from epiframe.models import SIR, Pertussis
from epiframe.plots import routes
from epiframe.plots.diagram import draw_diagram
from epiframe.simulation.result import Result, history_of

HALVE = ef.Scale("beta", 0.5)
MODEL = SIR(limit=ef.Parameter(80), share="I / N", alarm="I > 70")
REGIONS = MODEL.stratify("region", {"a": 500, "b": 300, "c": 200})


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def levels(ax):
    found = [line for line in ax.lines if line.get_label().startswith("rule: ")]
    return [round(float(line.get_ydata()[0]), 6) for line in found]


def run(model=MODEL, **rule):
    return ef.simulate(model, 60, [ef.Intervention(HALVE, name="rule", **rule)])


@pytest.mark.parametrize(
    ("when", "plotted", "expected"),
    [
        ("I > 50", "I", [50]),
        ("limit / 2 <= I", "I", [40]),
        (MODEL.limit < MODEL.I, "I", [80]),
        ("I > 0.1 * N", "I", [100]),
        ("I > 50 and not R > 70", "R", [70]),
        ("alarm", "I", [70]),
        ("share > 0.1", "I / N", [0.1]),
        ("I + R > 90", "R + I", [90]),
        ("recent(infection, 7) > 90", "recent(infection, 7)", [90]),
        ("I > 50", "I / N", []),
        ("I / N > 0.1", "I", []),
        ("2 * I > 50", "I", []),
        ("I > 50", "R", []),
        ("I > S", "I", []),
        ("recent(infection, 7) > 90", "infection", []),
        (lambda s: s.I > 50, "I", []),
    ],
)
def test_a_threshold_is_drawn_only_on_what_it_watches(when, plotted, expected):
    assert levels(run(when=when).plot(plotted)) == expected


def test_a_threshold_follows_its_parameter_and_is_named():
    model = MODEL.replace(limit=pd.Series({0: 80.0, 30: 40.0}))
    result = run(model, when="I > limit", until="I < 10")
    ax = result.plot("I")
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), result["limit"])
    assert legend(ax) == ["Infected", "rule", "rule: trigger", "rule: release"]
    assert legend(result.plot())[-1] == "rule: release (Infected)"


def test_a_threshold_out_of_reach_does_not_flatten_the_data():
    assert run(when="I > 1e6").plot("I").get_ylim()[1] < 600
    assert run(when="I > 700").plot("I").get_ylim()[1] > 700


@pytest.mark.parametrize(
    ("when", "total", "by_region"),
    [
        ("I > 50", [50], [[], [], []]),
        ("I.sel(region='b') > 50", [], [[], [50], []]),
        ("(I > 50).sel(region='b')", [], [[], [50], []]),
        ("I.sel(region=['a', 'b']) > 50", [], [[], [], []]),
    ],
)
def test_a_threshold_keeps_to_its_groups(when, total, by_region):
    result = run(REGIONS, when=when)
    assert levels(result.plot("I")) == total
    assert [levels(ax) for ax in result.by("region").plot("I")] == by_region


@pytest.mark.parametrize(
    ("actions", "expected"),
    [
        ([HALVE], [1, 1, 1]),
        ([ef.Scale("beta.sel(region='b')", 0.5)], [0, 1, 0]),
        ([ef.Scale("beta", {"a": 0.5}), ef.Set("gamma.sel(region='c')", 0.2)], [1, 0, 1]),
        ([ef.Move("S.sel(region='a')", "R", fraction=0.1)], [1, 0, 0]),
        ([ef.Move("S.sel(region='a')", "S.sel(region='c')", fraction=0.1)], [1, 0, 1]),
        ([ef.Move(None, "I.sel(region='b')", count=1)], [0, 1, 0]),
        ([lambda _: None], [1, 1, 1]),
    ],
)
def test_a_panel_has_its_own_interventions(actions, expected):
    result = ef.simulate(REGIONS, 20, [ef.Intervention(*actions, start=5, name="rule")])
    panels = result.by("region").plot("I")
    selected = [result.plot(f"I.sel(region='{label}')") for label in "abc"]
    for axes in (panels, selected):
        assert [len(ax.patches) + len(ax.lines) - 1 for ax in axes] == expected
    assert legend(panels[-1]) == ["Infected", "rule"]


def test_copies_for_each_group():
    rules = [ef.Intervention(HALVE, when="I > 20", start=k, name=x) for k, x in enumerate("abc")]
    history = history_of(ef.simulate(REGIONS, 30, rules))
    copies = [
        types.SimpleNamespace(name="rule", is_lasting=True, group=("region", x)) for x in "abc"
    ]
    policies = tuple(attrs.evolve(policy, name="rule") for policy in history.scenario.policies)
    scenario = attrs.evolve(history.scenario, policies=policies)
    result = Result(attrs.evolve(history, known=copies, scenario=scenario))
    panels = result.by("region").plot("I")
    assert [(len(ax.patches), levels(ax)) for ax in panels] == [(1, [20])] * 3
    total = result.plot("I")
    assert (len(total.patches), legend(total)) == (1, ["Infected", "rule (any region)"])


def test_a_long_legend_survives_cropping():
    rules = [ef.Intervention(HALVE, start=k, name=f"rule {k}") for k in range(10)]
    model = SIR().stratify("region", dict.fromkeys("abcd", 250))
    ax = ef.simulate(model, 20, rules).by("region").plot("I")[1]
    ax.figure.savefig(io.BytesIO())
    right = ax.get_legend().get_window_extent().x1 / ax.figure.dpi
    assert right <= ax.figure.get_tightbbox().x1 <= ax.figure.get_figwidth() + 0.01


def test_small_series_are_repeated_below_the_axes_returned():
    result = run(when="I / N > 0.1")
    ax = result.plot("S", "I", "I / N")
    assert plt.gca() is ax
    _, below = ax.figure.axes
    assert (len(ax.lines), levels(below), below.get_ylabel()) == (3, [0.1], "I / N")
    assert below.lines[0].get_color() == ax.lines[2].get_color()
    assert ef.simulate(MODEL, 60).plot("I / N", ax=ax) is ax
    assert below.lines[-1].get_color() == ax.lines[-1].get_color()
    assert len(result.plot().figure.axes) == 1
    assert len(result.plot("S", "I / N", ax=plt.subplots()[1]).figure.axes) == 1
    assert len(ef.Experiment(MODEL).run(60).plot("S", "I / N").figure.axes) == 2


def test_a_long_run_has_ticks_in_years_and_positions_in_days():
    ax = ef.simulate(SIR(), 3653, record_every=10).plot("I")
    assert (ax.get_xlabel(), ax.get_xlim()) == ("Time (years)", (0, 3653))
    assert (ax.get_xticks()[1], ax.get_xticklabels()[1].get_text()) == (730.5, "2 y")
    assert ef.simulate(SIR(), 9).plot("I", ax=ax).get_xlabel() == "Time (years)"


@pytest.mark.parametrize("start", [None, "2021-03-01 Europe/London"])
def test_frequent_actions_stay_above_the_data(start):
    rules = [
        ef.Intervention(ef.Move("S", "R", fraction=0.01), period=1, name="doses"),
        ef.Intervention(HALVE, period=4, duration=1, name="weekends"),
        ef.Intervention(HALVE, start=50, name="masks"),
    ]
    result = ef.simulate(SIR(), 99, rules, start=start)
    ax = result.plot("I")
    assert (len(ax.lines), len(ax.patches)) == (1, 1)
    assert legend(ax) == ["Infected", "doses", "weekends", "masks"]
    corners = np.vstack([path.vertices for strip in ax.collections for path in strip.get_paths()])
    low, high = ax.get_ylim()
    assert low + corners[:, 1].min() * (high - low) > result["I"].max()
    assert corners[:, 0].min() == ax.get_xlim()[0]


@pytest.mark.parametrize(
    "vary",
    [ef.grid(beta=[0.3, 0.4, 0.5]), {"beta": [0.3, 0.4, 0.5]}, {"beta": np.linspace(0.3, 0.5, 3)}],
)
def test_chosen_values_get_a_line_each(vary, tmp_path):
    runs = ef.Experiment(SIR(), vary=vary).run(30, store=tmp_path / "store")
    for ax in (runs.plot("I"), pickle.loads(pickle.dumps(runs)).plot("I")):
        assert (legend(ax), len(ax.collections)) == (["0.3", "0.4", "0.5"], 0)
        np.testing.assert_array_equal(ax.lines[2].get_ydata(), runs.result(sample=2)["I"])


def test_draws_and_replicates_get_bands():
    draws = np.random.default_rng(0).uniform(0.3, 0.5, 40)
    for vary in ({"beta": draws}, {"beta": list(draws)}, pd.DataFrame({"beta": draws})):
        ax = ef.Experiment(SIR(), vary=vary).run(30).plot("I")
        assert (len(ax.lines), len(ax.collections)) == (1, 1)
    options = {"replicates": 9, "solver": ef.Gillespie(), "seed": 1}
    ax = ef.Experiment(SIR(I=9), vary=ef.grid(beta=[0.3, 0.5]), **options).run(30).plot("I")
    assert (len(ax.lines), len(ax.collections)) == (2, 2)


def test_a_large_grid_says_how_much_of_it_is_shown():
    vary = ef.grid(beta=np.linspace(0.3, 0.5, 70), gamma=np.linspace(0.1, 0.2, 30))
    ax = ef.Experiment(SIR(), vary=vary).run(10, "outcomes").plot("I")
    assert all(np.isfinite(line.get_ydata()).all() for line in ax.lines)
    assert ax.get_legend().get_title().get_text().startswith(f"{len(ax.lines)} of 2,100 shown")


def tangle(seed):
    random, names = np.random.default_rng(seed), [f"C{k}" for k in range(10)]
    ends = [random.choice([*names, None], 2, replace=False) for _ in range(22)]
    flows = {f"f{k}": ef.Flow(a, b, total=1) for k, (a, b) in enumerate(ends)}
    return ef.Model(**{name: ef.Compartment(1) for name in names}, **flows)


def check_no_arrow_meets_a_box(ax):
    ax.figure.savefig(io.BytesIO(), dpi=30)
    boxes = [x.get_bbox() for x in ax.patches if isinstance(x, FancyBboxPatch)]
    arrows = [x.get_path() for x in ax.get_children() if isinstance(x, FancyArrowPatch)]
    for arrow, box in itertools.product(arrows, boxes):
        assert box.count_contains(arrow.vertices[arrow.codes != arrow.CLOSEPOLY]) == 0
    return arrows


@pytest.mark.parametrize("model", [Pertussis(), *map(tangle, range(3))])
def test_arrows_do_not_cross_boxes(model):
    assert len(check_no_arrow_meets_a_box(model.diagram())) == len(model.flows)


BRANCHED = ef.models.SEIR(
    D=ef.Compartment(alive=False),
    Q=ef.Compartment(label="In quarantine"),
    recovery=ef.Flow("I", {"R": 0.99, "D": 0.01}, rate="gamma", stages=4),
    tracing=ef.Flow("E", "Q", rate=0.05),
    release=ef.Flow("Q", "R", after=14),
    waning=ef.Flow("R", "S", rate=0.002),
)
WORDY = SIR(
    vaccination_of_the_susceptible=ef.Flow("S", "R", rate=0.1),
    infection_from_an_animal_reservoir=ef.Flow("S", "I", rate=0.1),
    births_and_immigration=ef.Flow(None, "S", total=1),
    deaths_from_other_causes=ef.Flow("S", None, rate=0.1),
)


def outline(text):
    """Return the rectangle that a text fills, in pixels, turned as it is."""
    angle, anchor = text.get_rotation(), text.get_transform().transform(text.get_position())
    text.set_rotation(0)
    corners = text.get_window_extent().corners()[[0, 1, 3, 2, 0]]
    return Path(Affine2D().rotate_deg_around(*anchor, angle).transform(corners), closed=True)


@pytest.mark.parametrize(
    ("model", "inches"),
    [*[(x, None) for x in (BRANCHED, WORDY, Pertussis(), tangle(0), tangle(1))], (BRANCHED, 5)],
)
def test_the_names_of_flows_are_clear_of_everything_else(model, inches):
    ax = model.diagram(inches and plt.subplots(figsize=(inches, inches))[1])
    ax.figure.draw_without_rendering()
    names = {text: outline(text) for text in ax.texts[-len(definition_of(model).legs) :]}
    shapes = [x for x in ax.get_children() if isinstance(x, (FancyArrowPatch, FancyBboxPatch))]
    for text, area in names.items():
        assert ax.bbox.count_contains(area.vertices) == len(area.vertices), text
        assert [x for x, other in names.items() if area.intersects_path(other)] == [text]
        for shape in shapes:
            path = shape.get_transform().transform_path(shape.get_path())
            for line in path.to_polygons(closed_only=False):  # an arrow's shaft, then its head
                is_filled = np.allclose(line[0], line[-1])
                assert not area.intersects_path(Path(line), filled=is_filled), text
                assert not area.contains_points(line).any(), text


def test_there_is_a_way_between_any_two_boxes_of_a_full_grid():
    places = {f"{x}{y}": routes.SPACING * (x, -y) for x in range(5) for y in range(5)}
    arrows = [(a, b, "flow") for a in ("11", "22") for b in places]
    centres = np.array(list(places.values()))
    for route in routes.find_routes(places, arrows):
        assert not (np.abs(route.points[:, None] - centres) < routes.BOX / 2).all(2).any()


def test_a_flow_to_its_own_compartment_is_a_small_loop():
    definition = definition_of(SIR())
    parts = {
        name: getattr(definition, name) for name in ("title", "compartments", "flows", "strata")
    }
    legs = {"dose": ef.Flow("S", "S", rate=1)}
    ax = draw_diagram(types.SimpleNamespace(**parts, legs=legs), None)
    (loop,) = check_no_arrow_meets_a_box(ax)
    assert np.ptp(loop.vertices[loop.codes != loop.CLOSEPOLY], axis=0).max() < 0.7
    assert "dose" in [text.get_text() for text in ax.texts]
