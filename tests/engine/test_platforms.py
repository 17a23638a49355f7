"""What differs on Windows and on Macs. Each condition is also simulated, to be tested anywhere."""

import ctypes
import math
import os
import struct
import sys
import tomllib
import types

import numpy as np
import pytest
from helpers import ROOT
from packaging.requirements import Requirement

import epiframe as ef
from epiframe import limits
from epiframe.engine.native import jit


def test_windows_is_asked_for_its_memory(monkeypatch):
    def global_memory_status(pointer):
        assert struct.unpack_from("I", bytes(pointer._obj)) == (64,)
        struct.pack_into("Q", pointer._obj, 8, 3 * 2**30)
        return 1

    kernel = types.SimpleNamespace(GlobalMemoryStatusEx=global_memory_status)
    monkeypatch.setattr(ctypes, "windll", types.SimpleNamespace(kernel32=kernel), raising=False)
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(limits, "_CONTAINER_LIMITS", ())
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert limits.memory_size.__wrapped__() == 3 * 2**30


def test_this_machine_tells_its_memory(monkeypatch):
    monkeypatch.setattr(limits, "_CONTAINER_LIMITS", ())
    monkeypatch.setattr(limits, "_ASSUMED_BYTES", 0)
    assert limits.memory_size.__wrapped__() > 2**28


@pytest.mark.parametrize("name", ["exp", "log", "sin", "cos"])
def test_a_rate_has_the_same_maths_as_python(name):
    model = ef.Model(X=ef.Compartment(), x=ef.Parameter(1))
    model = model.replace(gain=ef.Flow(None, "X", total=f"abs({name}(x + t))"))
    values = np.linspace(0.01, 30, 3000)
    runs = ef.Experiment(model, vary={"x": values}, solver=ef.Euler(1)).run(1, "outcomes")
    assert list(runs.outcomes["final_X"]) == [abs(getattr(math, name)(x)) for x in values]


def test_on_windows_maths_is_bound_to_pythons_c_library(monkeypatch):
    needed = ("exp", "expm1", "log", "log1p", "pow", "sin", "cos")
    addresses, bound = {name: 8 + place for place, name in enumerate(needed)}, {}
    monkeypatch.setattr(ctypes, "CDLL", {"ucrtbase": types.SimpleNamespace(**addresses)}.get)
    monkeypatch.setattr(jit.llvm, "add_symbol", bound.__setitem__)
    monkeypatch.setattr(sys, "platform", "win32")
    jit._prepare.__wrapped__()
    assert bound == addresses


@pytest.mark.parametrize(
    ("platform", "machine", "package", "newest", "too_new"),
    [
        ("darwin", "x86_64", "llvmlite", "0.45.1", "0.46.0"),
        ("darwin", "x86_64", "numba", "0.62.1", "0.63.0"),
        ("darwin", "arm64", "numba", "0.68.1", "0.69.0"),
        ("linux", "x86_64", "numba", "0.68.1", "0.69.0"),
    ],
)
def test_pip_picks_a_compiler_that_is_tested_and_has_a_wheel(
    platform, machine, package, newest, too_new
):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    environment = {"sys_platform": platform, "platform_machine": machine}
    bounds = [
        needed.specifier
        for needed in map(Requirement, project["dependencies"])
        if needed.name == package and (not needed.marker or needed.marker.evaluate(environment))
    ]
    assert [all(v in bound for bound in bounds) for v in (newest, too_new)] == [True, False]
