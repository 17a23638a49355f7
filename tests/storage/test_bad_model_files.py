"""A model file that was written by hand, is damaged, or is too large."""

import json
import os
import random
import re
import sys
from pathlib import Path

import pytest
from mutations import mutated

import epiframe as ef
from epiframe.storage.model_files import document, files

STORED = Path(__file__).parents[1] / "stored"
SOUND = """{
  "kind": "epiframe model", "format": 1,
  "parts": {
    "S": {"kind": "Compartment", "initial": 990, "label": "Sensibles à tout"},
    "I": {"kind": "Compartment", "initial": 10},
    "beta": {"kind": "Parameter",
             "value": {"kind": "by label", "values": {"a": 0.5, "b": "1 / 4"}}},
    "infection": {"kind": "Infection", "source": "S", "target": "I", "rate": "beta"},
    "recovery": {"kind": "Flow", "source": "I", "target": "S", "rate": 0.1, "stages": 2},
    "masks": {"kind": "Intervention", "start": "5 January 2020", "repeat": false,
              "actions": [{"kind": "Scale", "target": "beta", "factor": 0.5}]}
  },
  "axes": [{"name": "age", "labels": ["a", "b"], "relative_sizes": [1, 1],
            "moves": [[0, 1], [1, 0]]}]
}"""


@pytest.fixture
def load(tmp_path):
    def write_and_load(text, encoding="utf-8"):
        (tmp_path / "m.json").write_bytes(text.encode(encoding))
        return ef.load(tmp_path / "m.json")

    return write_and_load


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_written_by_hand_means_what_python_would(load, encoding):
    model = ef.models.SIS(S=990, I=10, recovery=ef.Flow("I", "S", rate=0.1, stages=2))
    model = model.stratify("age", {"a": 500, "b": 500}, moves=[[0, 1], [1, 0]])
    masks = ef.Intervention(ef.Scale("beta", 0.5), start=4)
    expected = ef.simulate(model.replace(beta={"b": 0.25}), 20, [masks])
    loaded = load(SOUND.replace("\n", "\r\n"), encoding)
    assert ef.simulate(loaded, 20).states.to_numpy() == pytest.approx(expected.states.to_numpy())
    assert loaded.S.label == "Sensibles à tout"


def test_a_whole_number_may_have_a_point(load):
    assert load(SOUND.replace('"stages": 2', '"stages": 2.0')).recovery.stages == 2


def test_a_code_page_is_not_guessed(load):
    with pytest.raises(ef.ModelError, match="line 4 is not UTF-8"):
        load(SOUND, "cp1252")


ZONED = '{"kind": "Timestamp", "time": "2020-01-05 00:00+00:00", "zone": "%s"}'


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (SOUND, " ", "the file is empty"),
        (SOUND, "[]", "not a model file"),
        (SOUND, SOUND[:60], "not JSON at line 4, column 5, where the file ends"),
        ('"stages": 2', '"stages": 2,', "not JSON at line 9, column 8"),
        ('"format": 1', '"format": 2, "new": 1', "format 2, from a later epiframe"),
        ('"format": 1', '"format": "1"', 'format: expected a whole number, not "1"'),
        ('"format": 1', '"format": 0', "format: expected a format from 1 up"),
        ('"format": 1', '"format": 1, "format": 1', 'the key "format" is repeated'),
        ('"axes"', '"axis"', "unknown key 'axis'. Did you mean 'axes'?"),
        ('"I": {', '"S": {', 'parts: the key "S" is repeated'),
        ('"I": {', '"t": {', "parts.t: The name 't' clashes"),
        ('"b": "1 / 4"', '"a": 1', 'parts.beta.value.values: the key "a" is repeated'),
        ('{"a": 0.5, "b": "1 / 4"}', '[["a", 1], ["a", 2]]', "values[1]: the key 'a' is repeated"),
        ('"b": "1 / 4"', '"c": 1', "unknown label 'c'"),
        (', "b": "1 / 4"', "", "must be a finite number, but is NaN for age='b'"),
        ('"stages"', '"stage"', "parts.recovery: unknown key 'stage'. Did you mean 'stages'?"),
        (
            '"stages": 2',
            '"stages": true',
            "parts.recovery.stages: expected a whole number, not true",
        ),
        ('"stages": 2', '"stages": 1000000000', "parts.recovery: stages must be a whole number"),
        ('"target": "S", ', "", 'parts.recovery: the key "target" is missing'),
        ('"Flow"', '"os.system"', "parts.recovery: unknown kind 'os.system'"),
        (
            '"rate": 0.1',
            '"rate": [0.1]',
            "recovery.rate: expected a number or an expression, not a",
        ),
        ('"rate": 0.1', '"rate": NaN', "recovery.rate: expected a finite number, not NaN"),
        ('"rate": 0.1', '"rate": -0.1', "Flow 'recovery': its rate"),
        ('"rate": 0.1', '"rate": ' + "9" * 5000, "thousands of digits"),
        ('"rate": "beta"', '"rate": "bta"', "Flow 'infection': unknown name 'bta'"),
        ('"rate": "beta"', '"rate": "beta *"', "parts.infection.rate: Cannot read 'beta *'"),
        ("false", '"no"', 'parts.masks.repeat: expected true or false, not "no"'),
        ('"factor": 0.5', '"factor": true', "parts.masks.actions[0].factor: expected a number"),
        ("5 January 2020", "03/04/2020", "parts.masks: Intervention 'scale beta': start: '03/04"),
        ('"5 January 2020"', ZONED % "Europe/Londn", "parts.masks.start: unknown time zone"),
        ('["a", "b"]', '["a", "a"]', "axes[0]: Stratifying by 'age': population repeats"),
        ("[1, 1]", "[1]", "axes[0]: it has 2 labels, but 1 relative sizes"),
        ("[1, 0]]", '[1, "0"]]', 'axes[0].moves[1][1]: expected a number, not "0"'),
        ("[1, 0]]", "[1]]", "axes[0].moves[1]: a matrix of 2 rows"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_named_and_placed(load, old, new, message):
    assert old in SOUND
    with pytest.raises(ef.ModelError, match=f"^m.json: .*{re.escape(message)}"):
        load(SOUND.replace(old, new, 1))


@pytest.mark.parametrize(
    "rate",
    [
        "__import__('pathlib').Path('ran').touch()",
        "open('ran', 'w')",
        "(lambda: open('ran', 'w'))()",
        {"kind": "this"},
        {"kind": "Function", "function": "this.s"},
    ],
    ids=range(5),
)
def test_nothing_in_a_file_is_run_or_imported(load, tmp_path, monkeypatch, rate):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ef.ModelError, match=r"parts\.recovery\.rate"):
        load(SOUND.replace("0.1", json.dumps(rate)))
    assert not Path("ran").exists()
    assert "this" not in sys.modules


def with_more(parts=(), axes=()):
    data = json.loads(SOUND)
    data["parts"] |= dict(parts)
    data["axes"] += axes
    return json.dumps(data)


def axis(name, size, layers=0):
    contacts = {f"{name}{k}": [[1] * size] * size for k in range(layers)}
    return {"name": name, "labels": list(range(size)), **({"layers": contacts} if layers else {})}


def staged(count):
    for k in range(count):
        yield f"X{k}", {"kind": "Compartment"}
        yield f"f{k}", {"kind": "Flow", "source": f"X{k}", "target": None, "rate": 1, "stages": 100}


def named(expressions):
    return {f"x{k}": {"kind": "Expression", "expression": x} for k, x in enumerate(expressions)}


def halving(count):
    """Make names whose selections come to 2 ** count different sets of groups."""
    others = [[x for x in range(count) if x != k] for k in range(count)]
    return named(["I", *[f"x{k} + x{k}.sel(a={x})" for k, x in enumerate(others[1:])]])


DOUBLING = {f"_{k + 1}": f"_{k} * _{k}" if k else "I" for k in range(60)}
SHARES = {"kind": "branches", "shares": {f"X{k}": 1 / 501 for k in range(501)}}
BRANCHING = {"kind": "Flow", "source": "S", "target": SHARES, "rate": 1}
LINES = [[k, f"x{k}"] for k in range(3200)]
BY_LABEL = {
    "kind": "Parameter",
    "value": {"kind": "by label", "values": [[k, 1] for k in range(20_001)]},
}
SELECTIONS = [f"beta.sel(a={k})" for k in range(2500)]
TOO_LARGE = {
    "depth of 64": lambda: "[" * 100_000,
    "depth of 64 ": lambda: SOUND.replace('"a", "b"', "[" * 70 + "]" * 70),
    "1,000,000 entries": lambda: "[" + "[]," * 1_000_000 + "[]]",
    "1,000,000 entries.": lambda: with_more(axes=[axis("a", 1_000_000)]),
    "20,000 parts": lambda: with_more(named([1] * 20_000)),
    "5,000 groups": lambda: with_more(axes=[axis(name, 100) for name in "abcdef"]),
    "16 axes": lambda: with_more(axes=[axis(f"a{k}", 1) for k in range(16)]),
    "20,000 stages": lambda: with_more(staged(100)),
    "1,000,000 stages": lambda: with_more(staged(2), [axis("a", 2500)]),
    "20,000 combinations": lambda: with_more(axes=[axis(name, 1, 9) for name in "abcdefghij"]),
    "100,000,000 contacts": lambda: with_more(axes=[axis(name, 13, 2) for name in "abc"]),
    "500,000 characters": lambda: with_more(named(["I" * 9000] * 60)),
    "10,000 terms": lambda: with_more(named([{"kind": "Formula", "text": 1, "where": DOUBLING}])),
    "250,000 pairs": lambda: with_more({"f": BRANCHING}),
    "10,000,000 points": lambda: with_more(named([{"kind": "interpolate", "points": LINES}])),
    "100,000,000 values": lambda: with_more({"p": BY_LABEL}, [axis("a", 2500)]),
    "10,000,000 numbers": lambda: with_more(named(SELECTIONS), [axis("a", 2500)]),
    "20,000 terms": lambda: with_more(named(["I", *[f"lag(x{k} + x{k}, 1)" for k in range(30)]])),
    "spelt out": lambda: with_more(halving(30), [axis("a", 30)]),
}


@pytest.mark.parametrize("limit", TOO_LARGE)
def test_a_file_that_is_too_much_is_refused_by_its_limit(load, limit):
    with pytest.raises(ef.ModelError, match=limit):
        load(TOO_LARGE[limit]())


def test_brackets_in_text_are_not_nesting(load):
    label = '\\"' + "[" * 100 + "\\"
    assert load(SOUND.replace('"Sensibles à tout"', json.dumps(label))).S.label == label


@pytest.mark.parametrize("name", ["m.json", "m.xml"])
def test_a_file_past_the_size_limit_is_not_read(tmp_path, name):
    with (tmp_path / name).open("wb") as file:
        file.truncate(files.MAX_BYTES + 1)
    with pytest.raises(ef.ModelError, match="the limit for a model file is 32 MB"):
        ef.load(tmp_path / name)


def test_a_model_that_could_not_be_loaded_is_not_saved(tmp_path, monkeypatch):
    many = ef.models.SIR()
    for k in range(17):
        many = many.stratify(f"a{k}", ["all"])
    with pytest.raises(ef.ModelError, match="16 axes"):
        ef.save(many, tmp_path / "m.json")
    monkeypatch.setattr(files, "MAX_BYTES", 100)
    with pytest.raises(ef.ModelError, match="too large"):
        ef.save(ef.models.SIR(), tmp_path / "m.json")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.filterwarnings("ignore::epiframe.ModelWarning")
def test_a_damaged_file_opens_or_is_a_model_error():
    sound = [SOUND.encode(), *[x.read_bytes() for x in sorted(STORED.glob("model_format_*.json"))]]
    refused, count = 0, int(os.environ.get("LAW_CASES", "100"))
    for seed in range(count):
        try:
            document.read(mutated(sound[seed % len(sound)], random.Random(seed)), "m.json")
        except ef.ModelError:
            refused += 1
    assert count / 2 < refused < count
