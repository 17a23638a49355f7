"""A forecast, and what it can tell: its quantiles, its scores, a hub's table and a figure."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epiframe.dates import Calendar
from epiframe.errors import DataError, ModelError, listing, unknown
from epiframe.experiments.runs import Runs
from epiframe.experiments.tables import CENTRAL, as_levels
from epiframe.hints import Date, Keyed, Panels, Real
from epiframe.inference.data import as_table
from epiframe.inference.forecasting import hub, later_data
from epiframe.inference.forecasting.outlook import Outlook
from epiframe.inference.forecasting.scenarios import moment
from epiframe.pickling import stored

_DRAWN = (0.025, 0.25, 0.5, 0.75, 0.975)


@stored("forecast")
class Forecast:
    """The data that are expected under each scenario, from a posterior's or a fit's `forecast`.

    Attributes
    ----------
    runs : Runs
        Every run, from day 0 to the horizon, without the noise of the data. A sample has the same
        values, past and random numbers in every scenario.

    Examples
    --------
    >>> import pandas as pd
    >>> import epiframe as ef
    >>> data = pd.Series([2, 5, 11, 24, 50], pd.date_range("2024-01-03", periods=5, freq="2D"))
    >>> observe, start = {"ill": ef.Poisson("I")}, "2024-01-01"
    >>> fit = ef.fit(ef.models.SIR(), data, observe, {"beta": (0.1, 2)}, start=start)
    >>> masks = ef.Intervention(ef.Scale("beta", 0.5))
    >>> forecast = fit.forecast(14, {"as now": [], "masks": [masks]})
    >>> bool(forecast.runs.compare("as now").loc[("masks", "total_infection"), "low"] > 0)
    True
    """

    def __init__(
        self, runs: Runs, outlooks: dict[Hashable, list[Outlook]], calendar: Calendar, end: float
    ) -> None:
        self.runs: Runs = runs
        self._outlooks, self._calendar, self._end = outlooks, calendar, end

    def _ahead(self, scenario: Hashable | None = None) -> dict[Hashable, Outlook]:
        """Return the series that have rows within the horizon. All scenarios have the same."""
        own = self._outlooks.get(scenario) or next(iter(self._outlooks.values()))
        return {outlook.series.name: outlook for outlook in own if outlook.ahead}

    def quantiles(self, q: Real | Sequence[Real] | np.ndarray = CENTRAL) -> pd.DataFrame:
        """Return quantiles of the data to come, noise included.

        Returns
        -------
        DataFrame
            By (scenario, series, date), with a column for each level. The rows are dated as the
            data were, and cover the same periods.

        Examples
        --------
        >>> import pandas as pd
        >>> import epiframe as ef
        >>> data = pd.Series([2, 5, 11, 24, 50], pd.date_range("2024-01-03", periods=5, freq="2D"))
        >>> observe, start = {"ill": ef.Poisson("I")}, "2024-01-01"
        >>> fit = ef.fit(ef.models.SIR(), data, observe, {"beta": (0.1, 2)}, start=start)
        >>> fit.forecast(6).quantiles().loc["baseline", "ill"].index.day.tolist()
        [13, 15, 17]
        """
        columns = pd.Index(as_levels(q), name="quantile")
        tables = {
            (scenario, name): pd.DataFrame(
                x.quantiles(list(columns), x.ahead),
                self._calendar.dates(x.series.days[x.ahead]),
                columns,
            )
            for scenario in self._outlooks
            for name, x in self._ahead(scenario).items()
        }
        return _stacked(tables)

    def score(self, data: pd.DataFrame | pd.Series) -> pd.DataFrame:
        """Score the forecast against the data that came later.

        Parameters
        ----------
        data : DataFrame or Series
            Dated and named as the fitted data were. Missing values, and rows from before or after
            the forecast, are left out.

        Returns
        -------
        DataFrame
            By (scenario, series, date): the datum `observed`; `wis`, the weighted interval score
            over the hubs' 23 levels; and `coverage_50`, `coverage_90` and `coverage_95`, which are
            1 if that central interval held the datum, and otherwise 0.

        Examples
        --------
        >>> import pandas as pd
        >>> import epiframe as ef
        >>> data = pd.Series([2, 5, 11, 24, 50], pd.date_range("2024-01-03", periods=5, freq="2D"))
        >>> observe, start = {"ill": ef.Poisson("I")}, "2024-01-01"
        >>> fit = ef.fit(ef.models.SIR(), data, observe, {"beta": (0.1, 2)}, start=start)
        >>> later = pd.Series({"2024-01-13": 100, "2024-01-15": 400})
        >>> fit.forecast(4).score(later)["coverage_95"].tolist()
        [1.0, 0.0]
        """
        calendar, ahead = self._calendar, self._ahead()
        if isinstance(data, pd.Series):
            is_only = len(next(iter(self._outlooks.values()))) == 1
            data = data.to_frame(next(iter(ahead)) if is_only else data.name)
        given = [name for name in ahead if not isinstance(data, pd.DataFrame) or name in data]
        if not given:
            raise DataError(
                f"The forecast is of {listing(ahead)}, but the data have: {listing(data.columns)}."
            )
        table = as_table(data, {name: ahead[name].series.observation for name in given})
        found = {name: later_data.matches(ahead[name], table, calendar) for name in given}
        if not any(found.values()):
            days = np.concatenate([ahead[x].series.days[ahead[x].ahead] for x in given])
            raise DataError(
                f"The data have no value to score. The forecast's dates go from "
                f"{moment(days.min(), calendar)} to {moment(days.max(), calendar)}."
            )
        tables = {
            (scenario, name): later_data.scores(outlook, found[name], calendar)
            for scenario in self._outlooks
            for name, outlook in self._ahead(scenario).items()
            if found.get(name)
        }
        return _stacked(tables)

    def to_hub(
        self,
        reference_date: "Date | None" = None,
        location: "str | Keyed[Hashable, str] | None" = None,
        target: "str | Keyed[Hashable, str] | None" = None,
        *,
        scenario: Hashable | None = None,
    ) -> pd.DataFrame:
        """Return the forecast hubs' table of 23 quantiles, for ``to_csv(path, index=False)``.

        A period goes by its last day, and `horizon` counts periods from the reference date.

        Parameters
        ----------
        reference_date : date, optional
            By default, the last day of the first period after the data.
        location, target : str or dict, optional
            A dict is by series, and keeps only those. `target` is by default the series' name.
        scenario : str, optional
            By default all of them, with a column `scenario_id` if there are several.

        Examples
        --------
        >>> import pandas as pd
        >>> import epiframe as ef
        >>> data = pd.Series([2, 5, 11, 24, 50], pd.date_range("2024-01-03", periods=5, freq="2D"))
        >>> observe, start = {"ill": ef.Poisson("I")}, "2024-01-01"
        >>> fit = ef.fit(ef.models.SIR(), data, observe, {"beta": (0.1, 2)}, start=start)
        >>> table = fit.forecast(4).to_hub(location="06", target="in bed")
        >>> table.shape, table["horizon"].unique().tolist()
        ((46, 8), [0, 1])
        """
        if scenario is not None and scenario not in self._outlooks:
            known = self._outlooks
            raise ModelError(f"There is an {unknown('scenario', scenario, known, 'The forecast')}")
        calendar, ahead, tables = self._calendar, self._ahead(), []
        labels = hub.labels_of(list(ahead), location, target)
        reference = hub.reference_of(
            reference_date, [ahead[x] for x in labels], calendar, self._end
        )
        chosen = list(self._outlooks) if scenario is None else [scenario]
        for one in chosen:
            for name, own in labels.items():
                tables.append(hub.hub_rows(self._ahead(one)[name], own, reference, calendar))
                if len(chosen) > 1:
                    tables[-1].insert(1, "scenario_id", hub.as_text(one))
        return pd.concat(tables, ignore_index=True)

    def plot(self, ax: "Panels | None" = None) -> Any:
        """Draw the data, and the median and central 50% and 95% of those to come.

        Returns the Axes, or with several series an array of them.

        Examples
        --------
        >>> import pandas as pd
        >>> import epiframe as ef
        >>> data = pd.Series([2, 5, 11, 24, 50], pd.date_range("2024-01-03", periods=5, freq="2D"))
        >>> observe, start = {"ill": ef.Poisson("I")}, "2024-01-01"
        >>> fit = ef.fit(ef.models.SIR(), data, observe, {"beta": (0.1, 2)}, start=start)
        >>> ax = fit.forecast(14).plot()
        """
        from epiframe.plots.forecasts import Fan, Panel, draw_forecast  # noqa: PLC0415 (slow)

        def fan(outlook: Outlook, rows: range) -> Fan:
            values = np.full((len(_DRAWN), len(outlook.series.days)), np.nan)
            values[:, rows] = outlook.quantiles(_DRAWN, rows).T
            return Fan(outlook.series.days[rows], outlook.series.as_means(values)[:, rows])

        panels = []
        for own in zip(*self._outlooks.values(), strict=True):
            series, past = own[0].fitted, fan(own[0], range(own[0].ahead.start))
            fans = {name: fan(x, x.ahead) for name, x in zip(self._outlooks, own, strict=True)}
            panels.append(Panel(series.title, series.as_means(series.values), past, fans))
        return draw_forecast(panels, self._calendar, ax)

    def __repr__(self) -> str:
        table = self.quantiles().to_string(float_format="{:.6g}".format, max_rows=30)
        return f"Forecast from {moment(self._end, self._calendar)}\n{table}"


def _stacked(tables: dict[tuple[Hashable, Hashable], pd.DataFrame]) -> pd.DataFrame:
    """Join tables by (scenario, series, date), in an order that pandas takes as sorted."""
    keys = [key for key, table in tables.items() for _ in range(len(table))]
    whole = pd.concat(tables.values())
    levels = [pd.Index(own, tupleize_cols=False) for own in zip(*keys, strict=True)]
    codes, labels = zip(*(level.factorize() for level in levels), strict=True)
    by_date: Any = whole.index.factorize(sort=True)
    names = ["scenario", "series", "date"]
    return whole.set_axis(pd.MultiIndex([*labels, by_date[1]], [*codes, by_date[0]], names=names))
