"""Turns the engine's arrays into labelled tables."""

import functools
import itertools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np
import pandas as pd

from epiframe.dates import Calendar
from epiframe.engine.evaluation import Floats
from epiframe.engine.memory import Records
from epiframe.engine.times import tidy_days
from epiframe.errors import ModelError
from epiframe.lowering.policies.rules import InterventionInfo, Policy
from epiframe.modeling.expressions.syntax import Labels
from epiframe.modeling.strata import Mask, Strata

EventName: TypeAlias = str | tuple[str, Hashable]  # with its label, for a copy


@attrs.frozen
class Breakdown:
    """The axes that a table is shown by. With none, it shows totals."""

    strata: Strata
    axes: tuple[str, ...] = ()

    @staticmethod
    def along(strata: Strata, axes: tuple[str, ...]) -> "Breakdown":
        """Check the axes that a user asked for. None at all means every one."""
        if not strata.axes:
            raise ModelError("The model is not stratified, so it has no groups to show.")
        names = [strata.axis(axis).name for axis in axes] or [axis.name for axis in strata.axes]
        return Breakdown(strata, tuple(dict.fromkeys(names)))

    @staticmethod
    def by_every_axis(strata: Strata) -> "Breakdown":
        """Show each group of the model. An unstratified model has one."""
        return Breakdown(strata, tuple(axis.name for axis in strata.axes))

    @property
    def labels(self) -> list[tuple[Hashable, ...]]:
        """The groups shown."""
        return list(itertools.product(*[self.strata.axis(axis).labels for axis in self.axes]))

    @property
    def selections(self) -> list[Labels]:
        """The groups shown, each as a selection."""
        return [tuple(zip(self.axes, zip(key), strict=True)) for key in self.labels]

    def masks(self) -> list[Mask]:
        """Mark the model's groups that make up each group shown."""
        return [self.strata.mask(selection) for selection in self.selections]

    def columns(self, names: Sequence[str], level: str) -> "pd.Index[Any]":
        """Label columns that run through the groups shown for each of some names."""
        if not self.axes:
            return _plain_index(tuple(names)).view()
        keys = [(name, *key) for name in names for key in self.labels]
        levels: list[Any] = [
            list(names),
            *[list(self.strata.axis(axis).labels) for axis in self.axes],
        ]
        codes = np.indices([len(values) for values in levels]).reshape(len(levels), len(keys))
        return pd.MultiIndex(levels, codes.tolist(), names=[level, *self.axes])

    def gather(self, values: Floats, blocks: Mapping[str, Sequence[int]]) -> Floats:
        """Add up rows of cells or channels into one for each name and group shown."""
        sizes = [len(axis.labels) for axis in self.strata.axes]
        by_block = values.reshape(len(values) // self.strata.count, *sizes, values.shape[-1])
        if [list(own) for own in blocks.values()] == [[b] for b in range(len(blocks))]:
            by_block = by_block[: len(blocks)]
        else:
            by_block = np.stack([by_block[list(own)].sum(axis=0) for own in blocks.values()])
        names = [axis.name for axis in self.strata.axes]
        shown = [1 + names.index(axis) for axis in self.axes]
        hidden = tuple(range(1 + len(shown), 1 + len(names)))
        ordered = np.moveaxis(by_block, shown, range(1, 1 + len(shown)))
        gathered = ordered.sum(axis=hidden) if hidden else ordered
        return gathered.reshape(len(blocks) * len(self.labels), values.shape[-1])


@functools.lru_cache(maxsize=256)
def _plain_index(names: tuple[str, ...]) -> "pd.Index[Any]":
    return pd.Index(list(names))


def heading_for(name: str, key: tuple[Hashable, ...]) -> str:
    """Head a group's column in a file, as ``I[65+]``."""
    return f"{name}[{', '.join(map(str, key))}]" if key else name


def event_names(known: Iterable[InterventionInfo | Policy]) -> list[EventName]:
    """Name interventions and their copies for `event_table`."""
    return [x.name if x.group is None else (x.name, x.group[1]) for x in known]


def has_copies(names: Iterable[EventName]) -> bool:
    """Tell whether any intervention has `each`."""
    return any(isinstance(name, tuple) for name in names)


def event_table(
    events: Records, names: Sequence[EventName], calendar: Calendar, *, by_group: bool = False
) -> pd.DataFrame:
    """Label the engine's events. They have a `group` if that is asked for, or if any has one."""
    times = tidy_days(events["time"])
    pairs = [x if isinstance(x, tuple) else (x, None) for x in names]
    columns = {
        "time": times,
        "intervention": np.array([name for name, _ in pairs], dtype=object)[events["identity"]],
        "kind": np.array(["end", "start"], dtype=object)[events["is_start"].astype(int)],
        "triggered": tidy_days(events["triggered"]),
    }
    table = pd.DataFrame(columns, index=calendar.dates(times))
    if by_group or has_copies(names):
        labels = np.fromiter((label for _, label in pairs), object, len(pairs))
        table.insert(2, "group", pd.Series(labels[events["identity"]], table.index, object))
    return table
