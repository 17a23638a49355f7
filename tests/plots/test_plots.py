"""What figures show."""

import io

import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import BASE

import epiframe as ef
from epiframe.models import SIR, Pertussis

NASTY = r"_$\frac{1$ <b>"


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def render(axes):
    np.ravel(axes)[0].figure.savefig(io.BytesIO(), format="png", dpi=30)
    return axes


@pytest.fixture(autouse=True)
def no_global_style_changes():
    before = dict(plt.rcParams)
    yield
    assert dict(plt.rcParams) == before


def test_a_run_with_its_interventions():
    rules = [
        ef.Intervention(ef.Scale("beta", 0.5), start=10, duration=5, period=30, name="closure"),
        ef.Intervention(ef.Move("S", "R", fraction=0.1), start=20, name="doses"),
    ]
    result = ef.simulate(BASE, 60, interventions=rules)
    ax = render(result.plot())
    assert legend(ax) == ["Susceptible", "Infected", "Recovered", "closure", "doses"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Day", "People")
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), result["I"])
    assert len(ax.patches) == 2
    assert list(ax.lines[-1].get_xdata()) == [20, 20]


@pytest.mark.parametrize("start", ["1666-06-01", "2021-03-01 Europe/London"])
def test_dates_expressions_and_given_axes(start):
    _, given = plt.subplots()
    ax = render(ef.simulate(BASE, 60, start=start).plot("infection", ax=given))
    assert ax is given
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Date", "infection (people per day)")
    assert str(matplotlib.dates.num2date(ax.get_xlim()[0]).date()) == start[:10]


def test_a_compartment_keeps_its_colour_unless_it_is_taken():
    result = ef.simulate(BASE, 9)
    colours = [line.get_color() for line in result.plot().lines]
    twice = result.plot("I", ax=result.plot("I"))
    assert [line.get_color() for line in twice.lines] == colours[1:]


def test_a_phase_portrait_keeps_the_order_of_time():
    result = ef.simulate(BASE, 200)
    ax = render(result.plot_phase("I", "S"))
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), result["I"])


def test_users_text_is_never_markup():
    model = SIR(I=ef.Compartment(1, label=NASTY)).stratify(
        "age", {NASTY: 400, "b": 600}, {NASTY: np.eye(2)}
    )
    rule = ef.Intervention(ef.Scale("beta", 0.5), when="I > 2", name=NASTY)
    result = ef.simulate(model, 9, interventions=[rule])
    assert legend(render(result.plot("I"))) == [NASTY, NASTY, f"{NASTY}: trigger"]
    assert [ax.get_title() for ax in render(result.by("age").plot())] == [f"age {NASTY}", "age b"]
    runs = ef.Experiment(
        model,
        {NASTY: [], "b": rule},
        ef.grid(beta=[1, 2], gamma=[1, 2]),
        outcomes={NASTY: ef.Peak("I")},
    ).run(5)
    for axes in (
        model.diagram(),
        model.plot_contacts(NASTY),
        runs.plot(),
        runs.plot_phase("S", "I"),
        runs.heatmap("beta", "gamma", NASTY, NASTY),
    ):
        render(axes)


def test_a_diagram_has_every_compartment_and_flow():
    model = Pertussis()
    texts = {text.get_text() for text in render(model.diagram()).texts}
    assert texts >= {*model.compartments, *model.flows}


def test_bands_and_heat_maps_show_the_tables():
    runs = ef.Experiment(SIR(), vary=ef.grid(beta=[0.3, 0.4, 0.5], gamma=[0.1, 0.2])).run(50)
    drawn = ef.Experiment(SIR(), vary=ef.sample(6, seed=1, beta=(0.3, 0.5))).run(50)
    ax = render(drawn.plot("I", "2 * I"))
    median = drawn.quantiles(0.5)["I"]
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], [median, 2 * median])
    cells = render(runs.heatmap("beta", "gamma", "peak_I")).collections[0].get_array()
    np.testing.assert_array_equal(
        cells.reshape(2, 3), runs.outcomes["peak_I"].to_numpy().reshape(3, 2).T
    )
    scattered = ef.Experiment(
        SIR(), vary=ef.sample(400, seed=1, beta=(0.3, 0.5), gamma=(0.1, 0.2))
    ).run(5)
    assert scattered.heatmap("beta", "gamma", "peak_I").collections[0].get_array().size == 100


def test_figures_of_studies():
    by_step, by_work = render(ef.step_size_study(SIR(), 50, [ef.RK4], [1, 0.5]).plot())
    assert (list(by_step.lines[0].get_xdata()), list(by_work.lines[0].get_xdata())) == (
        [1, 0.5],
        [200, 400],
    )
    indices = ef.sensitivity(SIR(), 50, ef.Peak("I"), {"beta": (0.3, 0.8), "I": (1, 2)}, samples=64)
    assert [text.get_text() for text in render(indices.plot()).get_yticklabels()] == ["I", "beta"]
    data = pd.DataFrame({"ill": [1, 3, 9, 21]}, [0, 3, 6, 9])
    ax = render(ef.fit(SIR(), data, {"ill": ef.Poisson("I")}, {"beta": (0.1, 1)}).plot())
    assert legend(ax) == ["data", "fit", "95% of predicted data"]


def test_date_ticks_do_not_crowd_where_a_month_ends():
    ax = ef.simulate(SIR(), 13, start="1978-01-22").plot()
    assert np.diff(ax.get_xticks()).min() == 2
    ax = ef.simulate(SIR(), 30, start="2016-01-09").plot()
    assert np.diff(ax.get_xticks()).min() == 4


@pytest.mark.parametrize("start", [None, "2021-03-03", "2021-03-07", "2021-03-03 Europe/London"])
@pytest.mark.parametrize("every", [1, 0.25, 7, 0.37])
@pytest.mark.filterwarnings("error:This axis already has a converter")
def test_a_run_drawn_over_what_pandas_drew(start, every):
    rule = ef.Intervention(ef.Scale("beta", 0.5), start=14, end=28)
    result = ef.simulate(ef.models.SIR(), 56, [rule], start=start, record_every=every)
    ax = result.plot("I", ax=result["I"].plot())
    render(ax)
    first, second = (line.get_xydata() for line in ax.lines)
    np.testing.assert_allclose(second, first, rtol=0, atol=1e-6)
