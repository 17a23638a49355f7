"""What `save` writes, `load` gives back."""

import enum
import functools
import importlib
import json
import math
import os
import pickle
import pkgutil
import random
import stat
import warnings
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
import pytest
import saved_models
from dateutil import tz
from saved_models import DAYS, START

import epiframe as ef
from epiframe import modeling
from epiframe.model import definition_of
from epiframe.modeling.declared import Declared, changed, fingerprint
from epiframe.modeling.expressions.syntax import FUNCTIONS
from epiframe.modeling.expressions.trees import Name, Number, Operation, as_expression
from epiframe.storage.model_files import axes, formulas, labels, parts, values
from epiframe.storage.model_files.forms import Place

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
STORED = Path(__file__).parents[1] / "stored"
SIR = ef.models.SIR()
AGED = SIR.stratify("age", {"young": 700, "old": 300})
EXAMPLES = {
    "study": lambda: (saved_models.model(), saved_models.interventions()),
    "oddities": lambda: (saved_models.oddities(), []),
}
ALL_KINDS = [parts.PARTS, parts.ACTIONS, values.VALUES, formulas.FORMULAS, labels.RARE]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.json"


@pytest.fixture
def again(path):
    """Save and load, and check that saving once more gives the same text."""

    def save_and_load(model, interventions=()):
        ef.save(model, path, interventions)
        first, loaded = path.read_bytes(), ef.load(path)
        ef.save(loaded, path)
        assert path.read_bytes() == first
        return loaded

    return save_and_load


def assert_same_run(found, expected):
    assert found.to_frame().equals(expected.to_frame())
    assert found.events.equals(expected.events)


def meaning(model):
    definition = definition_of(model)
    return {name: fingerprint(x) for name, x in [*definition.parts.items(), (0, definition.strata)]}


@pytest.mark.parametrize("name", EXAMPLES)
def test_everything_comes_back(again, name):
    model, rules = EXAMPLES[name]()
    loaded = again(model, rules)
    assert meaning(model).items() <= meaning(loaded).items()
    options = {"start": START, "solver": ef.ChainBinomial(0.5), "seed": 4}
    assert_same_run(
        ef.simulate(loaded, DAYS, **options), ef.simulate(model, DAYS, rules, **options)
    )


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_file_of_format_1_still_opens(name):
    """The files in stored/ are never remade."""
    model, rules = EXAMPLES[name]()
    loaded = ef.load(STORED / f"model_format_1_{name}.json")
    options = {"start": START, "solver": ef.ChainBinomial(0.5), "seed": 4}
    assert_same_run(
        ef.simulate(loaded, DAYS, **options), ef.simulate(model, DAYS, rules, **options)
    )


# The classes that have no record of their own, with the fields that the format knows of.
HELD_OTHERWISE = {
    "Definition": "title parts strata aliases unscaled untouched",
    "Strata": "axes",
    "Axis": "name labels people layers moves begins_in_first",
    "ByGroup": "others entries",
    "Number": "value",
    "Operation": "operator operands",
    "Selection": "operand labels",
    "Points": "times numbers choices",
    "Priorities": "tiers",
    "Contacts": "layer",
    "Moves": "axis",
    **dict.fromkeys(["Expression", "Compound", "Action"], ""),
    "Part": "name _identity",
    "Symbol": "name",  # a model holds a Name in its place
    "Method": "name function",  # and what this returned
    "Function": "function",  # refused
    "Counter": "name _identity source target rate total stages after counts",  # a filter's own
}
# The fields that a constructor does not take, and so always have their defaults.
NEVER_GIVEN = {"Infection": {"total", "stages", "after"}}


def descendants(cls):
    return {x for child in cls.__subclasses__() for x in [child, *descendants(child)]}


def test_every_field_of_everything_declared_is_saved():
    for module in pkgutil.walk_packages(modeling.__path__, "epiframe.modeling."):
        importlib.import_module(module.name)
    records = {cls: x for kinds in ALL_KINDS for cls, x in kinds.by_class.items()}
    for cls in descendants(Declared):
        if cls.__module__.partition(".")[0] != "epiframe" or issubclass(cls, ef.Outcome):
            continue
        fields, name = set(attrs.fields_dict(cls)), cls.__name__
        if name in HELD_OTHERWISE:
            assert fields == set(HELD_OTHERWISE[name].split()), f"Save the new field of {name}."
            continue
        assert cls in records, f"Give {name} a record in storage/model_files."
        unsaved = fields - {"name", "_identity"} - NEVER_GIVEN.get(name, set())
        assert unsaved <= records[cls].forms.keys(), f"Save the new field of {name}."
    own = {name for name, hint in ef.Model.__annotations__.items() if "ClassVar" not in str(hint)}
    assert own == {"_definition", "_fitted_from"}


def test_a_model_holds_no_outcome_and_so_neither_does_a_file(path):
    with pytest.raises(ef.ModelError, match="only stand in an outcome"):
        SIR.replace(peak=ef.Peak("I"))
    with pytest.raises(ef.ModelError, match=r"when: a model file cannot hold Peak\(I\)"):
        ef.save(SIR, path, [ef.Intervention(when=ef.Peak("I") > 3)])


def test_the_examples_use_every_kind_and_key(path):
    used = set()

    def note(found):
        used.update((str(found.get("kind")), key) for key in found)
        return found

    for make in EXAMPLES.values():
        ef.save(make()[0], path, make()[1])
        json.loads(path.read_bytes(), object_hook=note)
    records = [record for kinds in ALL_KINDS for record in kinds.by_name.values()]
    wanted = {(record.kind, key) for record in records for key in ["kind", *record.forms]}
    assert wanted | {("None", key) for key in axes.FORMS} <= used


def test_a_field_that_has_no_key_is_refused_and_not_dropped(path):
    with pytest.raises(ef.ModelError, match="parts.infection: .* no place for its stages"):
        ef.save(SIR.replace(infection=changed(SIR.infection, stages=2)), path)


def random_tree(chance, depth):
    if depth == 0 or chance.random() < 0.15:
        numbers = [0.0, -0.0, -5.0, 2020.0, 0.1 + 0.2, 1e-7, -1e22, 5e-324, 1.7e308, -math.inf]
        names = ["I", "β", "µ", "lambda", "None", "ef", "mar", "f.to(D)", "f.to(D.sel(a=1))"]
        return chance.choice([*map(Number, numbers), *map(Name, names)])
    arities = {
        **dict.fromkeys(["+", "-", "*", "/", "//", "%", "**", "<", "==", "and", "or"], 2),
        "negative": 1,
        "not": 1,
    }
    functions = {k: x for k, x in FUNCTIONS.items() if k not in ("active", "interpolate", "lag")}
    kind, arity = chance.choice([*arities.items()] * 9 + [*functions.items()])
    operands = [random_tree(chance, depth - 1) for _ in range(arity)]
    if chance.random() < 0.05:
        return ef.interpolate({-1.5: operands[0] + 1, "2020-01-02 03:04": chance.choice([-1, 2])})
    if chance.random() < 0.1:
        return operands[0].sel(age=chance.choice(["a&b", "(-5)", "2020-01-01", -1, 1.0, [1, True]]))
    return Operation(kind, tuple(operands))


def through_json(form, value):
    return form.read(json.loads(json.dumps(form.write(value, Place()), allow_nan=False)), Place())


def test_any_expression_comes_back_as_the_same_tree():
    chance = random.Random(0)
    for tree in [random_tree(chance, 4) for _ in range(int(os.environ.get("LAW_CASES", "150")))]:
        for form in (formulas.EXPRESSION, values.VALUE):
            assert fingerprint(through_json(form, tree)) == fingerprint(tree), tree


@pytest.mark.parametrize(
    "text",
    ["a + (b + c)", "a * (b / c)", "a - b - c", "exp(-0.5 * t)", "not (a < 1 or b > 2)", "lambda"],
)
def test_text_is_saved_as_it_was_written(text):
    assert formulas.EXPRESSION.write(as_expression(text), Place()) == text


def long_sum():
    """Return an expression whose text is too long for one piece."""
    return sum(sum(SIR.gamma * (k + j / 7) for j in range(30)) for k in range(16))


def test_the_deepest_and_the_longest_expressions(again):
    deep = functools.reduce(lambda x, _: 1 - x, range(190), SIR.gamma)
    model = SIR.replace(deep=deep, long=long_sum())
    assert meaning(again(model)) == meaning(model)


@pytest.mark.parametrize("name", ef.models.__all__)
def test_a_built_in_model(again, name):
    model = getattr(ef.models, name)()
    loaded = again(model)
    assert (meaning(loaded), repr(loaded)) == (meaning(model), repr(model))


def test_a_change_to_one_number_changes_one_line(path):
    texts = []
    for gamma in (0.1, 1 / 3):
        ef.save(AGED.replace(gamma=gamma), path)
        texts.append(path.read_text("utf-8").splitlines())
    assert [new for old, new in zip(*texts, strict=True) if old != new] == [
        '      "value": 0.3333333333333333,'
    ]


def test_a_loaded_model_is_a_model_like_any_other(again):
    def extended(model):
        model = model.replace(beta={"old": 0.2}, waning=ef.Flow(model.R, model.S, rate=0.01))
        return pickle.loads(pickle.dumps(model.stratify("area", {"a": 1e4, "b": 3e4})))

    assert meaning(extended(again(AGED))) == meaning(extended(AGED))


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([0, 3, 9]),
        pd.Index([9.5, -1, 3]),
        pd.to_timedelta([0, 36, 200], unit="h"),
        pd.period_range("2021-10-25", periods=3, freq="W"),
        pd.date_range("2021-10-30", periods=3, freq="D"),
        pd.date_range("2021-10-30", periods=3, freq="D").date,
        pd.Index(["30 Oct 2021", "2021-11-2", "2021-11-05 12:00"]),
        pd.date_range("2021-10-30 23:30", periods=3, freq="h", tz="UTC"),
        *[  # through the hour that comes twice
            pd.date_range("2021-10-30 23:30", periods=3, freq="h", tz="UTC").tz_convert(zone)
            for zone in ("Europe/London", tz.gettz("Europe/London"), tz.tzoffset(None, 19800))
        ],
    ],
    ids=lambda index: str(index.dtype)[:20],
)
def test_a_series_with_any_index(again, index):
    model = SIR.replace(beta=pd.Series([0.5, 0.1, 0.3], index, dtype="float32"))
    options = {"start": "2021-10-31 00:45 Europe/Paris", "record_every": 0.25}
    if getattr(index, "tz", None) is not None:
        options["start"] = index[0]
    assert_same_run(ef.simulate(again(model), 12, **options), ef.simulate(model, 12, **options))


def test_a_series_by_day_is_not_taken_for_one_by_label(again):
    model = SIR.replace(beta=pd.Series([1, 0])).stratify("class", {0: 500, 1: 500})
    assert meaning(again(model)) == meaning(model)


def test_sorting_the_keys_of_a_file_leaves_its_values(path):
    model = AGED.stratify("area", {"east": 500, "west": 500}).replace(beta={"young": 1, "east": 2})
    ef.save(model.replace(long=long_sum()), path)
    before = meaning(ef.load(path))
    path.write_text(json.dumps(json.loads(path.read_text()), sort_keys=True))
    assert meaning(ef.load(path)) == before


def test_labels_that_equal_plain_ones_become_those(again):
    class Sex(enum.StrEnum):
        F = "f"

    keys = [Sex.F, np.str_("m"), np.int64(3), np.float32(0.5)]
    model = SIR.stratify("kind", dict.fromkeys(keys, 250))
    model = model.replace(beta=dict.fromkeys(keys[:3], 0.3), some=model.I.sel(kind=keys))
    loaded = again(model)
    assert repr(definition_of(loaded).strata.axes[0].labels) == "('f', 'm', 3, 0.5)"
    assert ef.simulate(loaded, 9)["some"].equals(ef.simulate(model, 9)["some"])


def test_interventions_keep_the_names_that_a_run_gives_them(again):
    class Curfew(ef.Intervention):
        actions, start, duration = (ef.Scale("beta", 0.7),), 3, 4

    rate = ef.Parameter(0.2)
    model = SIR.replace(rate=rate, own=ef.Intervention(ef.Scale("gamma", 2), start=9))
    named = ["beta", "N", "year", "t", "_mine", "intervention beta"]
    rules = [Curfew(), Curfew(start=12), ef.Intervention(ef.Set(rate, 1), when=ef.active("beta"))]
    rules += [ef.Intervention(ef.Scale("beta", 0.9), name=x, start=len(x)) for x in named]
    assert_same_run(ef.simulate(again(model, rules), 20), ef.simulate(model, 20, rules))
    assert list(again(SIR, {"a": Curfew()}).interventions) == ["a"]
    assert list(again(SIR, Curfew()).interventions) == ["Curfew"]


def test_a_subclass_of_a_part_is_saved_as_what_it_extends(again):
    class Waning(ef.Flow):
        def __init__(self, days):
            super().__init__("R", "S", rate=1 / days)

    assert repr(again(SIR.replace(waning=Waning(4))).waning) == "waning = Flow(R, S, rate=0.25)"


def messages(model, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ef.simulate(model, 5, **options)
    return [str(warning.message) for warning in caught]


def test_the_warnings_of_a_run_come_back_too(again):
    plain = SIR.replace(infection=ef.Infection("S", "I", rate="beta", population=1000))
    model = plain.stratify("age", {"a": 1e4, "b": 1e4}).replace(gamma=0.2)
    assert "20 times as fast" in messages(model)[0]
    assert messages(again(model)) == messages(model)
    assert messages(again(model).replace(beta=0.01)) == messages(again(model.replace(beta=1))) == []
    was_code = plain.replace(gamma=lambda s: 0.1).stratify("age", {"a": 1e4}).replace(gamma=0.1)
    assert messages(again(was_code)) == messages(was_code)


def test_a_fitted_model_remembers_its_first_day(again):
    data = pd.Series([3.0, 9, 20, 35], pd.date_range("2020-01-05", periods=4, freq="2D"))
    fit = ef.fit(SIR, data, {"ill": ef.Poisson("I")}, {"beta": (0.1, 2)}, start="2020-01-03")
    late = [ef.Intervention(start="2020-01-04")]
    assert "start='2020-01-03', where the model was fitted" in messages(again(fit.model, late))[0]


def seasonal(s):
    return 0.3


class Alarm(ef.Intervention):
    def when(self, s):
        return s.I > 5


@pytest.mark.parametrize(
    ("model", "rules", "message"),
    [
        (SIR.replace(beta=seasonal), [], "parts.beta.value: the Python function seasonal cannot"),
        (AGED.replace(beta={"old": lambda s: 1}), [], r"beta.value.values.old: .* <lambda>"),
        (SIR.replace(recovery=2 * ef.exp(seasonal)), [], "parts.recovery.rate: .* seasonal"),
        (SIR, [ef.Intervention(seasonal, name="a b")], r'parts\["a b"\].actions\[0\]: .* seasonal'),
        (SIR, [Alarm()], "parts.Alarm.when: the Python function Alarm.when"),
        (SIR.stratify("a", {enum.Enum("E", "x").x: 9}), [], r"axes\[0\].labels\[0\]: .* E"),
        (SIR, [ef.Intervention(when=ef.Parameter(1) > 0)], "not a part of this model"),
        (SIR, [ef.Intervention(name="a"), ef.Intervention(name="a")], "both are named 'a'"),
        (SIR, [ef.Scale("beta", 1)], "is not an intervention"),
        (SIR.replace(D=ef.Compartment(label="\ud800")), [], "parts.D.label"),
        (SIR, [ef.Intervention(when=ef.active("_1"))], "keeps the name _1"),
        (ef.models.SIR, [], "is a class"),
    ],
    ids=range(12),
)
def test_what_cannot_be_saved_is_named_and_the_old_file_is_left(path, model, rules, message):
    path.write_text("old")
    with pytest.raises(ef.ModelError, match=message):
        ef.save(model, path, rules)
    assert {x.name: x.read_text() for x in path.parent.iterdir()} == {path.name: "old"}


def test_a_full_disk_leaves_the_old_file(path, monkeypatch):
    def fail(_):
        raise OSError("No space left on device")

    path.write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="No space"):
        ef.save(SIR, path)
    assert {x.name: x.read_text() for x in path.parent.iterdir()} == {path.name: "old"}


@pytest.mark.skipif(os.name == "nt", reason="links and permissions differ on Windows")
def test_saving_follows_a_link_and_keeps_permissions(path, monkeypatch):
    path.touch(0o600)
    (link := path.with_name("link.json")).symlink_to(path)
    ef.save(SIR, link)
    assert link.is_symlink()
    assert (stat.S_IMODE(path.stat().st_mode), repr(ef.load(path))) == (0o600, repr(SIR))
    monkeypatch.setattr(os, "access", lambda *_: False)  # root may write anything
    with pytest.raises(PermissionError, match="read-only"):
        ef.save(AGED, path)


def test_mistaken_paths(tmp_path):
    (tmp_path / "folder.json").mkdir()
    for name, error in [
        (tmp_path / "nowhere" / "a.json", FileNotFoundError),
        (tmp_path / "folder.json", OSError),
        (tmp_path / "a.pickle", ef.ModelError),
        ("https://example.org/a.json", ef.ModelError),
        (None, ef.ModelError),
    ]:
        for act in (ef.load, functools.partial(ef.save, SIR)):
            with pytest.raises(error):
                act(name)
    assert [x.name for x in tmp_path.iterdir()] == ["folder.json"]
