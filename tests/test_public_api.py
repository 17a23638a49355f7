"""The public names and their signatures are a promise, and the reference lists them all."""

import doctest
import inspect
import re
import typing
from functools import cached_property
from pathlib import Path

import attrs
import pandas as pd
import pytest
from helpers import ROOT

import epiframe as ef
from epiframe.convergence.study import StepSizeStudy
from epiframe.experiments.optimization import Optimum
from epiframe.experiments.sensitivity import Sensitivity
from epiframe.inference.fit import Fit
from epiframe.modeling.equations import Equations

RETURNED = [Equations, Fit, Optimum, Sensitivity, StepSizeStudy]


def arguments(function):
    parameters = [
        p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature([p for p in parameters if p.name != "self"]))


def members(cls):
    inherited = {
        *dir(pd.DataFrame if cls is Sensitivity else str if cls is Equations else Exception)
    } - {"plot"}
    fields = [field.name for field in attrs.fields(cls)] if attrs.has(cls) else []
    for name in sorted({*dir(cls), *fields} - inherited):
        if not name.startswith("_"):
            member = getattr(cls, name, None)
            yield f"{cls.__name__}.{name}" + (
                arguments(member) if inspect.isfunction(member) else ""
            )


def public_interface():
    for name in ef.__all__:
        value = getattr(ef, name)
        is_error = isinstance(value, type) and issubclass(value, Exception)
        yield name + (
            arguments(value)
            if callable(value) and not is_error and name not in ("Result", "Runs")
            else ""
        )
        yield from members(value) if isinstance(value, type) else ()
    for cls in RETURNED:
        yield from members(cls)
    for name in ef.models.__all__:
        model = getattr(ef.models, name)()
        yield f"models.{name}: {' '.join([*model.compartments, *model.parameters, *model.flows])}"


def test_the_interface_is_as_pinned():
    pinned = Path(__file__).with_name("public_api.txt").read_text("utf-8").splitlines()
    assert list(public_interface()) == pinned


def test_nothing_else_is_exported():
    assert all(hasattr(ef, name) for name in dir(ef))
    loose = {
        name
        for name, value in vars(ef).items()
        if not (name.startswith("_") or inspect.ismodule(value))
    }
    assert loose == set(ef.__all__) - {"models"}


def test_every_public_name_is_documented():
    reference = set(re.findall(r"\w+", (ROOT / "docs" / "reference.md").read_text("utf-8")))
    assert {*ef.__all__, *ef.models.__all__} <= reference
    for name in ef.__all__:
        assert getattr(ef, name).__doc__, name


def public_objects():
    """Every public class, function and method, by name."""
    found = {name: getattr(ef, name) for name in ef.__all__}
    found |= {f"models.{name}": getattr(ef.models, name) for name in ef.models.__all__}
    for value in list(found.values()):
        if isinstance(value, type):
            methods = inspect.getmembers(value, inspect.isfunction)
            found |= {m.__qualname__: m for key, m in methods if not key.startswith("_")}
    return {name: value for name, value in found.items() if callable(value)}


def test_every_argument_has_a_type():
    for name, value in public_objects().items():
        function = value.__init__ if isinstance(value, type) else value
        if not inspect.isfunction(function):
            continue
        hints = typing.get_type_hints(function)
        for argument in inspect.signature(function).parameters.keys() - {"self"}:
            hint = hints.get(argument, typing.Any)
            is_union = typing.get_origin(hint) in (typing.Union, type(int | str))
            choices = typing.get_args(hint) if is_union else [hint]
            assert not any(x in (typing.Any, object) for x in choices), (name, argument)
            assert "ForwardRef" not in str(hint), (name, argument)


@pytest.mark.filterwarnings("error::UserWarning")
def test_every_docstring_has_an_example_that_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(verbose=False)
    for name, value in public_objects().items():
        test = doctest.DocTestParser().get_doctest(value.__doc__, {}, name, None, 0)
        assert test.examples, name
        runner.run(test)
    assert runner.failures == 0


def test_every_public_attribute_is_described():
    for cls in (x for x in public_objects().values() if isinstance(x, type)):
        described = " ".join(inspect.getdoc(x) or "" for x in cls.__mro__[:-1])
        for line in () if issubclass(cls, ef.Model) and cls is not ef.Model else members(cls):
            name = line.split(".")[1].split("(")[0]
            member = inspect.getattr_static(cls, name, None)
            is_code = inspect.isfunction(member) or isinstance(member, (property, cached_property))
            assert member.__doc__ if is_code else re.search(rf"\b{name}\b", described), line
