"""What a forecast's runs say of one series, and the data that it therefore expects."""

from collections.abc import Sequence

import attrs
import numpy as np

from epiframe.engine.evaluation import Floats
from epiframe.inference.data import Observed
from epiframe.inference.predictor import Prediction
from epiframe.pickling import stored

# The levels that the forecast hubs ask for.
HUB_LEVELS = (0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99)

_DRAWS = 10_000  # of each datum. Noise is cheaper than runs, so each run is given it several times


@stored("outlook")
@attrs.frozen(eq=False)
class Outlook:
    """A series whose later rows have no values, with its mean and spreads by run and row."""

    series: Observed
    mean: Floats  # NaN where a run failed or had stopped
    further: dict[str, Floats]
    stream: tuple[int, ...]  # seeds its noise, and is the same in every scenario

    @staticmethod
    def of(parts: Sequence[Prediction], stream: tuple[int, ...]) -> "Outlook":
        """Join the predictions of some runs."""
        whole = Prediction.joined(parts)
        return Outlook(whole.series, whole.mean, whole.further, stream)

    @property
    def ahead(self) -> range:
        """The rows that lie past the data."""
        values = self.series.values
        return range(int(np.isfinite(values).sum()), len(values))

    @property
    def fitted(self) -> Observed:
        """The series as it was fitted."""
        series, past = self.series, slice(self.ahead.start)
        arrays = {name: getattr(series, name) for name in ("values", "days", "since", "until")}
        columns = {name: x[past] for name, x in series.columns.items()}
        return attrs.evolve(
            series, columns=columns, **{k: x[past] for k, x in arrays.items() if x is not None}
        )

    def quantiles(self, levels: Sequence[float], rows: range) -> Floats:
        """Return quantiles of the data, by row and level."""
        found = [self.quantiles_of(levels, range(row, row + 1)) for row in rows]
        return np.reshape(found, (len(rows), len(levels)))

    def quantiles_of(
        self, levels: Sequence[float], rows: range, trials: float | None = None
    ) -> Floats:
        """Return quantiles of one datum, which covers some rows.

        Each row has a stream of its own, so that neither the horizon nor later rows change it.
        """
        mean = self.mean[:, rows].sum(axis=1)
        if not len(runs := np.flatnonzero(np.isfinite(mean))):
            return np.full(len(levels), np.nan)
        runs = np.tile(runs, -(-_DRAWS // len(runs)))
        further = {name: x[runs, rows[-1], None] for name, x in self.further.items()}
        if trials is not None:
            further["trials"] = np.full((len(runs), 1), trials)
        random = np.random.default_rng([*self.stream, rows[0]])
        made_up = self.series.observation._draw(mean[runs, None], further, random)
        return np.asarray(np.quantile(made_up, levels, method="inverted_cdf"))
