"""Views: which groups a name stands for."""

import attrs
import numpy as np

from epiframe.modeling.expressions.syntax import Labels
from epiframe.modeling.strata import Floats, Mask, Strata


@attrs.frozen(cache_hash=True)
class View:
    """Groups are added up, apart from along the axes that are kept."""

    kept: frozenset[str] | None = frozenset()  # None keeps every axis, as in a rate
    mask: bytes | None = None  # the groups that count, if not all
    own_parameters: bool = False  # whether parameters are each group's own even so
    recipients: bytes | None = None  # the groups that share a number of people, if not all
    is_drawn: bool = False  # whether they come out of those groups, so that a total may surprise
    is_per_copy: bool = False  # whether each label that is kept is read as if it were everyone

    @property
    def adds_up(self) -> bool:
        """Whether people are added up over any groups."""
        return self.kept is not None

    @property
    def keeps_groups(self) -> bool:
        """Whether people are counted separately for some groups."""
        return self.kept is None or bool(self.kept)

    @property
    def is_by_group(self) -> bool:
        """Whether a value can differ between groups."""
        return self.keeps_groups or self.own_parameters

    def narrowed(self, labels: Labels, strata: Strata) -> "View":
        """Return the view inside a selection."""
        named = {axis for axis, _ in labels}
        kept = self.kept if self.kept and self.kept.isdisjoint(named) else frozenset()
        mask = packed(strata.mask(labels) & unpacked(self.mask, strata))
        return View(kept, mask, is_per_copy=self.is_per_copy and bool(kept))


EACH, TOTAL, OWN_PARAMETERS = View(kept=None), View(), View(own_parameters=True)


def per_copy(axis: str | None, view: View = TOTAL) -> View:
    """Return a view of totals as an intervention sees it, given the axis of its copies if any."""
    return view if axis is None else attrs.evolve(view, kept=frozenset([axis]), is_per_copy=True)


def packed(mask: Mask | None) -> bytes | None:
    """Turn marked groups into what a view holds."""
    return None if mask is None or mask.all() else mask.tobytes()


def unpacked(mask: bytes | None, strata: Strata) -> Mask:
    """Mark the groups that a view holds."""
    return strata.mask(()) if mask is None else np.frombuffer(mask, dtype=bool)


def kept_axes(view: View, strata: Strata) -> list[str]:
    """Name the axes of several groups along which a view keeps them apart."""
    names = [axis.name for axis in strata.axes if len(axis.labels) > 1]
    return [name for name in names if view.kept is None or name in view.kept]


def mean_weights(view: View, strata: Strata) -> Floats:
    """Return each group's weight in the mean over the people in a view."""
    return strata.shares_within(unpacked(view.mask, strata), view.kept or ())


def recipients_shares(view: View, strata: Strata) -> Floats:
    """Return the share of a number of people that falls to each group, as a view adds them up."""
    shares = strata.shares_within(unpacked(view.recipients, strata))
    return shares if view.kept is None else strata.added_up(shares, view.kept)
