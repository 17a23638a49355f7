"""SBML out: libroadrunner gives our trajectory, and what cannot be written is named."""

import math
import sys

import attr
import numpy as np
import pandas as pd
import pytest
from sbml_oracle import assert_carried_over, by_roadrunner, errors_in, libsbml

import epiframe as ef
from epiframe.storage import sbml

SIR = ef.models.SIR(beta=0.3, limit=ef.Parameter(50))
TOWNS = ef.models.SEIR(E=3000).stratify(
    "age", {"0-19": 3e5, "65+": 7e5}, {"school": [[2, 0], [0, 0]], "home": [[0.3, 0.7], [0.3, 0.7]]}
)
HALVE = ef.Scale("beta", 0.5)


def rule(*actions, **timing):
    return ef.Intervention(*actions or [HALVE], **timing)


@pytest.mark.parametrize("name", ef.models.__all__)
def test_every_built_in_model(name):
    model = getattr(ef.models, name)()
    assert_carried_over(model, 40, also=[*model.flows, *model.parameters, "N"])


POLICIES = {
    "a switch": [rule(ef.Set("beta", 0.1), when="I >= limit")],
    "on and off": [
        rule(ef.Scale("beta", 0.1), when="I > limit", until="I < 30", delay=2.5, repeat=True)
    ],
    "while it holds": [rule(ef.Scale("gamma", 1.1), when="20 < I < 150", repeat=True)],
    "a shortest stay": [
        rule(
            ef.Scale("beta", 0),
            when="I > 20",
            until="I < 19",
            min_duration=6,
            repeat=True,
            cooldown=3,
            max_times=2,
        )
    ],
    "a window": [rule(when="I > 5", start=12, end=30, ramp=7), rule(when="I > 5", end=9, delay=5)],
    "reviews": [
        rule(
            ef.Scale("beta", 0.1),
            when="recent(infection, 7) > 40",
            until="recent(infection, 3) < 9",
            review_every=7,
            repeat=True,
        )
    ],
    "pulses": [rule(ef.Move("S", "R", fraction=0.1), start=5, period=10, max_times=3)],
    "a clock that cuts short": [rule(when="I > 10", period=9, duration=20, ramp=4)],
    "no condition": [rule(start=3, duration=4, repeat=True, cooldown=2, delay=1, end=41)],
    "a delay that changes": [rule(ef.Set("limit", 5), start=3), rule(start=10, delay="limit")],
    "a length that is read": [rule(when="I > 20", duration="I / 3", ramp="S / 300")],
    "sets that overlap": [
        rule(ef.Set("beta", 0.6), start=20, duration=25, ramp=8, name="late"),
        rule(ef.Set("beta", 0.1), when="I > 15", duration=20, ramp=12, name="early"),
        rule(start=22, duration=5),
    ],
    "actions in order": [
        rule(
            ef.Set("beta", "beta / 2"),
            ef.Set("gamma", "beta"),
            ef.Move("S", "I", count="I"),
            ef.Move("I", None, count=5),
            start=20,
        )
    ],
    "more than there are": [rule(ef.Move("I", "R", count=900), ef.Set("I", "R / 10"), start=25)],
    "on day 0": [rule(ef.Move(None, "I", count=9)), rule(when="I > 5", duration=10)],
    "tiers": {
        "masks": rule(when="I > 20", duration=15),
        "closures": rule(
            ef.Scale("gamma", 2), when="active('masks')", until="not active('masks')", delay=3
        ),
    },
    "two at one instant": [
        rule(ef.Set("I", 1), when="I > 30"),
        rule(when="I > 30"),
        rule(ef.Scale("gamma", 0.5), when="I > 30 and beta > 0.2"),
    ],
}


@pytest.mark.parametrize("name", POLICIES)
def test_interventions(name):
    assert_carried_over(SIR, 70, POLICIES[name], also=["beta", "gamma"])


MODELS = {
    "a series": SIR.replace(beta=pd.Series([0.3, 0.1, 0.6, 0.2], [0, 10, 17.5, 30])),
    "lines": SIR.replace(beta=ef.interpolate({5: 0.5, 20: "gamma", 30: 0.4})),
    "a variable": SIR.replace(
        fear=ef.Variable(-1, change="I / 100 - fear / 9"), beta="0.3 * exp(-fear)"
    ),
    "a source that runs dry": SIR.replace(
        doses=ef.Flow("S", "R", total=40), waning=ef.Flow("R", "S", rate=0.01)
    ),
    "stages and branches": SIR.replace(
        recovery=ef.Flow("I", {"R": 0.8, None: 0.2}, rate="gamma", stages=3)
    ),
    "initial values of parameters": SIR.replace(I="limit / 5", S="1000 - limit / 5"),
    "a count in a rate": SIR.replace(beta="0.4 / (1 + cumulative(infection) / 100)"),
    "one total that follows another": SIR.replace(
        births=ef.Flow(None, "S", total="recovery"), gifts=ef.Flow(None, "S", total="limit")
    ),
    "stages that run dry": SIR.replace(
        I=100, recovery=ef.Flow("I", "R", rate=0.1, stages=3), cures=ef.Flow("I", "R", total=15)
    ),
    "a roll-out": TOWNS.replace(
        doses=ef.Flow("S", "R", total=ef.allocate(3e4, ["65+", "0-19"], uptake=0.5))
    ),
    "groups": TOWNS.replace(gamma={"65+": 0.2}),
}


@pytest.mark.parametrize("name", MODELS)
def test_models(name):
    assert_carried_over(MODELS[name], 40, also=["beta", "gamma", "N"])


def test_every_function():
    from epiframe.modeling.expressions.syntax import ELEMENTARY

    arguments = {1: "x", 2: "x - 0.4, 0.6 - x"}
    formulas = {f"of_{name}": f"{name}({arguments[count]})" for name, count in ELEMENTARY.items()}
    formulas |= {
        "of_arccosh": "arccosh(1 + x)",
        "tiny": "1e12 * log1p(x * 1e-12) + 1e12 * expm1(1e-12)",
    }
    formulas |= {
        "rest": "7 * x % 2 + 7 * x // 2 + clip(x, 0.2, 0.5) + sqrt(x) + cbrt(-x) + (x > 0.5)"
    }
    assert_carried_over(
        SIR.replace(x="0.11 + t / 13", **formulas), 10, also=formulas, tolerance=1e-9
    )


def test_policies_among_groups_and_each_groups_own_columns():
    policies = [
        rule(ef.Scale(ef.contacts("school"), 0), when="I.sel(age='0-19') > 4000", duration=9),
        rule(when="I / N > 0.004", duration=6, each="age", cost_per_day=3, cost_once=100),
        rule(ef.Age("age", 0.3), ef.Move("S.sel(age='65+')", "R", count=1e5), start=11),
    ]
    data = assert_carried_over(TOWNS, 30, policies)
    result = ef.simulate(TOWNS, 30, policies, outcomes={"spent": ef.Spend()})
    old, spent = by_roadrunner(data, 30, ["I_65", "spending"]).T
    np.testing.assert_allclose(old, result.by("age")["I"]["65+"], rtol=1e-6)
    assert spent[-1] == pytest.approx(result.outcomes["spent"]) and spent[-1] > 200


def test_a_plain_model_comes_back_as_it_was(tmp_path):
    model = ef.models.SEIR(beta=1 / 3)
    ef.save(model, tmp_path / "seir.xml")
    again = ef.load(tmp_path / "seir.xml")
    assert (list(again.compartments), list(again.flows)) == (
        list(model.compartments),
        list(model.flows),
    )
    assert (again.beta.value, again.beta.doc, again.I.label) == (
        1 / 3,
        model.beta.doc,
        model.I.label,
    )
    assert again.replace(gamma=0.2).r0() == pytest.approx(model.replace(gamma=0.2).r0())


def test_names_and_notes_stay_text():
    markup = '</notes><script>alert("x")</script> &amp; ]]>'
    model = ef.models.SIR(
        R=ef.Compartment(label=markup + "\0"),
        β=ef.Parameter(0.2, doc=markup),
        population=ef.Parameter(2),
        infection="β * population",
    )
    data = sbml.write(model, [rule(name=markup, start=3)])
    assert b"<script" not in data and errors_in(data) == []
    again = sbml.read(data, "text.xml")
    assert (again.R.label, again.beta_2.doc, again.population.value) == (
        markup + "\ufffd",
        markup,
        2,
    )


def test_libsbml_finds_no_error_in_units_either():
    document = libsbml.readSBMLFromString(sbml.write(SIR, POLICIES["on and off"]).decode())
    document.checkConsistency()
    assert document.getNumErrors(libsbml.LIBSBML_SEV_ERROR) == 0


def close_schools(simulator):
    simulator.apply(HALVE)


REFUSED = {
    "Parameter 'beta'.*RandomWalk": (lambda: SIR.replace(beta=ef.RandomWalk(0.3, sd=0.1)), []),
    "Flow 'infection'.*noise": (
        lambda: SIR.replace(infection=ef.Infection("S", "I", rate=1, noise=0.1)),
        [],
    ),
    "Flow 'recovery'.*after=7": (lambda: SIR.replace(recovery=ef.Flow("I", "R", after=7)), []),
    r"'felt'.*lag\(I, 7\)": (lambda: SIR.replace(felt="lag(I, 7)"), []),
    "'beta'.*weekday": (lambda: SIR.replace(beta="0.3 * (weekday < 5)"), []),
    "'beta'.*Series by date": (
        lambda: SIR.replace(beta=pd.Series([0.3], pd.to_datetime(["2020-01-01"]))),
        [],
    ),
    "'beta'.*2020-04-01": (lambda: SIR.replace(beta=ef.interpolate({0: 1, "2020-04-01": 0})), []),
    "'beta'.*function <lambda>": (lambda: SIR.replace(beta=lambda s: math.exp(-s.t)), []),
    "close_schools": (lambda: SIR, [rule(close_schools, start=3)]),
    "'end'.*Stop": (lambda: SIR, [rule(ef.Stop(), when="I > 9", name="end")]),
    "2020-03-23": (lambda: SIR, [rule(start="2020-03-23")]),
    "period.*months": (lambda: SIR, [rule(period=pd.DateOffset(months=1), duration=3)]),
    "rt cannot": (lambda: SIR, [rule(when="rt > 1")]),
    "before day 0": (lambda: SIR, [rule(start=-3, duration=9)]),
    "unknown.*'bta'": (lambda: SIR, [rule(ef.Scale("bta", 0.5))]),
}


@pytest.mark.parametrize("named", REFUSED)
def test_refused_by_name(named):
    make, interventions = REFUSED[named]
    with pytest.raises(ef.ModelError, match=named):
        sbml.write(make(), interventions)


def test_a_kind_or_a_field_that_the_writer_does_not_know(monkeypatch):
    from epiframe.storage.sbml.writing import writable

    @attr.s(auto_attribs=True, eq=False, repr=False)
    class Leaky(ef.Flow):
        __module__ = "epiframe.modeling.parts"

    with pytest.raises(ef.ModelError, match="'recovery': Leaky cannot be written"):
        sbml.write(SIR.replace(recovery=Leaky("I", "R", rate=1)))
    monkeypatch.setitem(writable._KNOWN, ef.Flow, "source target rate total")
    sbml.write(SIR)
    with pytest.raises(ef.ModelError, match="stages=3 cannot be written"):
        sbml.write(MODELS["stages and branches"])


def test_without_the_extra_the_error_says_how_to_install_it(monkeypatch, tmp_path):
    ef.save(SIR, path := tmp_path / "sir.xml")
    monkeypatch.setitem(sys.modules, "libsbml", None)
    for attempt in (lambda: ef.save(SIR, path), lambda: ef.load(path)):
        with pytest.raises(ef.ModelError, match=r'pip install "\.\[sbml\]"'):
            attempt()
