"""Opens the pickles and stores of format 1, and does nothing else. Nothing new is written so.

Those pickles name the internal modules and classes of their day. `install` makes each name lead to
today's class, and the fields are then brought up to date as plain data.
"""

import importlib
import sys
import types
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from epiframe import pickling
from epiframe.engine.records import Family, Negatives
from epiframe.pickling import Fields

_MODULES = """
    dates errors model engine.schemes engine.records.codes lowering.policies lowering.program
    lowering.slots lowering.snapshots modeling.actions modeling.definition modeling.equations
    modeling.expressions modeling.functions modeling.interventions modeling.outcomes modeling.parts
    modeling.strata simulation.driver simulation.history simulation.result simulation.simulator
    simulation.solvers studies studies.chunks studies.design studies.experiment studies.fitting
    studies.fitting.data studies.fitting.fit studies.fitting.likelihood studies.fitting.search
    studies.fitting.observations studies.optimization studies.runner studies.runs studies.samples
    studies.sobol studies.step_size
"""
# The kinds of internal classes. Most are their names in lower case.
_SAME = """
    Axis Calendar Checkpoint Contacts Definition Derived Equations Function History Likelihood Name
    Number Observed Policy Scheme Selection Sensitivity Strata Tableau
"""
_KINDS = {name: name.lower() for name in _SAME.split()} | {
    **{"Setup": "scenario", "Origin": "scenario", "Design": "batch", "Gathered": "scenario runs"},
    **{"Known": "intervention info", "Grip": "target", "Knob": "varied parameter"},
    **{"Summit": "local optimum", "_Scenario": "arm", "ByGroup": "by group"},
    "_PartAttribute": "part attribute",
}


class _Unneeded:
    """Stands in for what is now worked out afresh."""

    def __init__(self, *_: object) -> None:
        pass


_OTHERS: dict[str, object] = {
    **{"Family": Family, "Negatives": Negatives, "Keep": int, "UnknownNameError": AttributeError},
    **dict.fromkeys(("Box", "_Source", "Runner"), _Unneeded),
    "_operation": lambda operator, *operands: pickling.class_of("operation")(operator, operands),
}


def _find(name: str) -> object:
    package = importlib.import_module("epiframe")
    if name in _KINDS:
        return pickling.class_of(_KINDS[name])
    if name not in _OTHERS and name not in package.__all__:
        raise AttributeError(name)
    return _OTHERS.get(name) or getattr(package, name)


def _renamed(**names: str) -> Callable[[Fields], Fields]:
    """Rename some fields, and drop those whose new name is empty."""
    return lambda old: {new: x for name, x in old.items() if (new := names.get(name, name))}


def _scenario(old: Fields) -> Fields:
    inner = old.pop("setup").__getstate__() if "setup" in old else {}
    return _renamed(earlier_grips="earlier_targets")(inner | old)


def _likelihood(old: Fields) -> Fields:
    box, count = old["box"], old["knobs"]
    ranges = dict(zip(box.names[:count], zip(box.low, box.high, strict=True), strict=False))
    return {"shown": old["shown"], "series": old["series"], "ranges": ranges}


def install() -> None:
    """Let `pickle` find the old names. It is called once everything eager has been imported."""
    for name in [f"epiframe.{module}" for module in _MODULES.split()]:
        vars(sys.modules.setdefault(name, types.ModuleType(name)))["__getattr__"] = _find
    pickling.upgrades |= {
        "model": _renamed(_format=""),
        "scenario": _scenario,
        "simulator": _renamed(format="", _origin="_scenario", setup="current"),
        "history": _renamed(setup="scenario", grips="targets"),
        "result": _renamed(format="", history="_history", axes="_axes"),
        "batch": _renamed(origin="scenario", knobs="varied"),
        "arm": _renamed(origin="scenario", knobs="varied"),
        "scenario runs": lambda old: _renamed(design="batch")(old) | {"ambiguities": {}},
        "runs": lambda old: dict(
            zip(("_scenarios", "_samples", "_axes"), old["parts"], strict=True)
        ),
        "fit": lambda old: _renamed(_summit="_optimum")(old["fields"]),
        "local optimum": _renamed(cost="nll"),
        "likelihood": _likelihood,
    }


def is_sound(manifest: Mapping[str, object]) -> bool:
    """Check the manifest of a store, which has no checksum, for what a resume needs."""
    match manifest:
        case {"experiment": {"scenarios": [*names]}, "seed": int() | None, "chunk_sizes": [*sizes]}:
            return len(sizes) == len(names) and all(isinstance(n, int) and n > 0 for n in sizes)
    return False


def agree(stored: Any, expected: Any) -> bool:
    """Tell whether an Arrow table has the expected values, whichever pandas and NumPy wrote it.

    Without checksums, all that can be checked is that labels, dates and totals fit together.
    """
    return len(stored) == len(expected) and all(
        _columns_agree(stored[name], expected[name]) for name in expected.column_names
    )


def _columns_agree(stored: Any, expected: Any) -> bool:
    stored = stored.cast(expected.type, safe=False)
    if str(expected.type) not in ("double", "float"):
        return bool(stored.equals(expected))
    return np.allclose(stored.to_numpy(), expected.to_numpy(), rtol=1e-13, atol=0, equal_nan=True)
