"""Lowers random walks. Each has a control, whose factor is the product of its steps so far."""

import hashlib
import itertools
from collections.abc import Sequence

import numpy as np

from epiframe.engine.evaluation import Floats
from epiframe.engine.graph import ONE, Node, operation
from epiframe.lowering.dynamics.slots import Slots
from epiframe.modeling.walks import Walk


def level_of(parameter: str, walks: Sequence[Walk], slots: Slots) -> Node:
    """Return what its walks multiply a parameter by, in each group."""
    found = ONE
    for walk, level in zip(walks, slots.walk_levels, strict=True):
        if walk.parameter == parameter and walk.groups.all():
            found = level
        elif walk.parameter == parameter:
            found = operation("where", slots.weights(walk.groups), level, found)
    return found


def stream_of(walk: Walk) -> int:
    """Hash a walk's name, so that its draws are the same in a model with more walks."""
    name = walk.name.encode(errors="backslashreplace")
    return int.from_bytes(hashlib.blake2b(name, digest_size=7).digest())


def fixed_steps(walks: Sequence[Walk]) -> Floats:
    """Lay out the fixed steps of each walk, one walk after another."""
    return np.array([step for walk in walks for step in walk.declared.steps], dtype=np.float64)


def first_steps(walks: Sequence[Walk]) -> list[int]:
    """Say where each walk's fixed steps begin among them all."""
    return list(itertools.accumulate([len(walk.declared.steps) for walk in walks], initial=0))[:-1]
