"""Files that are odd, damaged or too large give a model or a ModelError, and nothing else."""

import contextlib
import random
import re

import pytest
from helpers import ROOT, SHARED, needs_shared
from sbml_files import SIR, drawn_file, sbml_file

import epiframe as ef
from epiframe.storage import sbml

PLAIN = sbml_file(**SIR).decode()
COMP = "http://www.sbml.org/sbml/level3/version1/comp/version1"


def read(text):
    return sbml.read(text if isinstance(text, bytes) else text.encode(), "odd.xml")


def with_law(mathml):
    head = '<math xmlns="http://www.w3.org/1998/Math/MathML">'
    return re.sub(r"<math.*?</math>", f"{head}{mathml}</math>", PLAIN, count=1, flags=re.DOTALL)


def with_package(namespace, required, content=""):
    text = PLAIN.replace("<sbml ", f'<sbml xmlns:p="{namespace}" p:required="{required}" ')
    return text.replace("<model ", f"{content}<model ")


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "iso-8859-1", "cp1252", "gb18030"]
)
def test_encodings(encoding):
    text = PLAIN.replace("UTF-8", encoding.removesuffix("-sig")).replace(
        'id="S"', 'id="S" name="Sä"'
    )
    assert read(text.replace("\n", "\r\n").encode(encoding)).S.label == "Sä"


def test_a_whole_number_of_any_size():
    model = read(with_law('<cn type="integer">7800000000</cn>'))
    assert ef.simulate(model, 0)["infection"].item() == 7.8e9


def test_notes_are_plain_text():
    body = '<body xmlns="http://www.w3.org/1999/xhtml"><p>Per <b>day</b></p><p>&lt;1</p></body>'
    notes = f"<notes>{body}</notes>"
    text = re.sub(r'(<parameter id="beta"[^>]*)/>', rf"\1>{notes}</parameter>", PLAIN)
    assert read(text).beta.doc == "Per day <1"


def test_an_entity_is_never_opened(tmp_path):
    (other := tmp_path / "other.txt").write_text("0.25")
    doctype = f'<!DOCTYPE sbml [<!ENTITY rate SYSTEM "{other.as_uri()}">]>\n<sbml '
    with pytest.raises(ef.ModelError, match="DOCTYPE"):
        read(with_law("<cn>&rate;</cn>").replace("<sbml ", doctype))


def test_another_model_is_never_opened(tmp_path):
    (other := tmp_path / "other.xml").write_text(PLAIN)
    external = f'<p:externalModelDefinition p:id="other" p:source="{other.as_uri()}"/>'
    listed = f"<p:listOfExternalModelDefinitions>{external}</p:listOfExternalModelDefinitions>"
    for required in ("true", "false"):
        with pytest.raises(ef.ModelError, match="package 'comp'"):
            read(with_package(COMP, required, listed))


def test_a_package_is_left_out_only_if_it_changes_no_result():
    assert read(with_package(COMP, "true")).r0() == pytest.approx(4)
    assert read(with_package(COMP.replace("comp", "layout"), "false", "<p:list/>")).flows
    with pytest.raises(ef.ModelError, match="package 'fbc'"):
        read(with_package(COMP.replace("comp", "fbc"), "false", "<p:list/>"))


def test_a_function_that_an_annotation_makes_random():
    text = sbml_file(
        functions={"draw": "lambda(a, a)"}, values={"x": 1}, initial={"x": "draw(1)"}
    ).decode()
    annotation = (
        '<annotation><distribution xmlns="http://sbml.org/annotations/distribution"/></annotation>'
    )
    with pytest.raises(ef.ModelError, match="'draw'"):
        read(re.sub("(<functionDefinition[^>]*>)", rf"\1{annotation}", text))


def doubling(body):
    functions = {f"f{k}": f"lambda(a, {body.format(f=f'f{k - 1}')})" for k in range(1, 40)}
    functions = {"f0": "lambda(a, a)"} | functions
    return sbml_file(functions=functions, values={"x": 1}, rates={"x": "f39(x)"})


def in_level_1(formula):
    text = sbml_file(level=(1, 2), **SIR | {"species": {x: {"InitialAmount": 1} for x in "SIR"}})
    return re.sub(rb'formula="[^"]*"', f'formula="{formula}"'.encode(), text, count=1)


TOO_MUCH = {
    "deep elements": lambda: with_law(
        "<apply><minus/>" * 100_000 + "<ci>S</ci>" + "</apply>" * 100_000
    ),
    "a deep formula": lambda: with_law("<apply><minus/>" * 200 + "<ci>S</ci>" + "</apply>" * 200),
    "a wide sum": lambda: with_law("<apply><plus/>" + "<ci>S</ci>" * 100_000 + "</apply>"),
    "deep text": lambda: in_level_1("-" * 4000 + "S"),
    "long text": lambda: in_level_1("(" * 100_000 + "S" + ")" * 100_000),
    "terms that double": lambda: doubling("{f}(a) + {f}(a)"),
    "calls that double": lambda: doubling("{f}({f}(a))"),
    "arguments that double": lambda: doubling("{f}(a * a)"),
    "a long chain of rules": lambda: sbml_file(
        values={f"x{k}": 1 for k in range(400)},
        rules={f"x{k}": f"x{k + 1} + time" for k in range(399)},
    ),
}


@pytest.mark.parametrize("name", TOO_MUCH)
def test_too_much_is_refused(name):
    with pytest.raises(ef.ModelError, match="deep|depth|too large"):
        read(TOO_MUCH[name]())


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("", "not XML"),
        (PLAIN[:700], "not XML"),
        (PLAIN.replace('level="3"', 'level="0"'), "level and version"),
        ("<html/>", "begins with <html>"),
        (PLAIN.replace('value="0.5"', 'value="0,5"'), r"line \d+.*value"),
        (PLAIN.replace('id="R"', 'id="S"'), "'S' to two"),
        (PLAIN.replace('id="S"', 'id="S" name="ä"').encode("cp1252"), "save it as UTF-8"),
    ],
    ids=range(7),
)
def test_damage_is_named(text, named):
    with pytest.raises(ef.ModelError, match=named):
        read(text)


_WORDS = [
    "",
    "0",
    "-1",
    "1e999",
    "NaN",
    "INF",
    "true",
    "false",
    "t",
    "N",
    "A",
    "C",
    "J0",
    "f",
    "_",
    "é",
]
_TAGS = [
    "plus",
    "minus",
    "power",
    "lt",
    "not",
    "piece",
    "apply",
    "ci",
    "cn",
    "lambda",
    "bvar",
    "root",
]
_TAGS += ["delay", "priority", "rateRule", "assignmentRule", "semantics", "degree", "math", "sep"]


def mutated(data, chance):
    """Damage a file in a few places, mostly in ways that leave it XML."""
    text = data.decode()
    for _ in range(chance.choice([1, 1, 2, 4])):
        pattern, replace = chance.choice(
            [
                (r'(?<==")[^"]*(?=")', lambda _: chance.choice(_WORDS)),
                (r"(?<=[in]>)[^<>\n]+(?=</c)", lambda _: chance.choice(_WORDS)),
                (r' \w+="[^"]*"', lambda _: ""),
                (r"<\w+/>", lambda _: f"<{chance.choice(_TAGS)}/>"),
                (
                    r"(?s)(?=(<(\w+)[^>]*/>|<(\w+)[ >].*?</\3>))",
                    lambda x: chance.choice(["", x * 2]),
                ),
                (
                    r"(?s)(?=(<(c[in]|apply|\w+Rule)\b.*?</\2>))",
                    lambda x: (
                        re.sub(r"^<\w+|\w+>$", "@", x)
                        .replace("@", f"<{(tag := chance.choice(_TAGS))}", 1)
                        .replace("@", f"{tag}>")
                    ),
                ),
            ]
        )
        if found := list(re.finditer(pattern, text)):
            one = chance.choice(found)
            start, end = one.span(1 if one.groups() else 0)
            text = text[:start] + replace(text[start:end]) + text[end:]
    return text.encode()


def test_mutations_give_a_model_or_a_model_error():
    chance, read_count, files = random.Random(1), 0, [drawn_file(k) for k in range(10)]
    for seed in range(100):
        with contextlib.suppress(ef.ModelError):
            read_count += bool(read(mutated(files[seed % 10], chance)))
    assert 5 < read_count < 70


@needs_shared
def test_some_published_files(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    import sbml_suite

    files = sbml_suite.files_in(SHARED / "data" / "sbml.tar.xz")
    for ending in ("0955.xml", "0957.xml", "suite/00255.xml", "suite/01000.xml"):
        name = next(x for x in files if x.endswith(ending))
        assert sbml_suite.verdict(name, files)[1] == "right"
