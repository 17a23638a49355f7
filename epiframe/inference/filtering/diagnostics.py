"""Says where a filter failed, and when its answer cannot be trusted."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from epiframe.engine.evaluation import Floats
from epiframe.engine.times import just_after
from epiframe.errors import DataError, FitWarning, SimulationError, listing, warn
from epiframe.inference.filtering.estimator import Estimator, Filters
from epiframe.inference.filtering.filter import Filter, sum_of_log_densities
from epiframe.inference.filtering.passes import Pass
from epiframe.inference.filtering.stages import Datum
from epiframe.inference.predictor import Prediction
from epiframe.simulation.simulator import start_from

_TELLING_KINSHIP, _MOST_KINSHIP = 0.08, 0.98
_FEWEST_EFFECTIVE = 20  # whole people tie, so a datum far out in a tail can still leave a dozen
_FEW_LOSSES = 1e-3  # the share of a sampler's filters that may lose particles unremarked
_NO_VALUES = np.empty(0)


def check(own: Filter, found: Pass, last: Sequence[Prediction]) -> None:
    """Raise or warn about one filter, given the predictions that it last weighed."""
    weighings = {number: by_filter[0] for number, by_filter in found.weighings.items()}
    _refuse_if_extinct(own, found, last, _NO_VALUES)
    if losses := {number: int(x["lost"]) for number, x in weighings.items() if x["lost"]}:
        warn(
            f"{sum(losses.values()):,} particles were given no weight, as if the data ruled them "
            f"out. The first was lost at {_why_lost(own, found, min(losses), _NO_VALUES)}",
            FitWarning,
        )
    if (variance := _variance_if_too_noisy(found)) is not None:
        number = min(weighings, key=lambda number: weighings[number]["ess"])
        enough = 10 ** math.ceil(math.log10(4 * variance * found.size))
        warn(
            "The particle filter is too noisy: its log-likelihood tends to be too low, and its sd "
            f"may be {math.sqrt(variance):.1f} or more. Of the first {found.size:,} particles, in "
            f"effect {found.founders(0):.1f} have descendants at the end, and the effective sample "
            f"size falls to {weighings[number]['ess']:.1f} at "
            f"{_named(own, own.stages.all[number].data)}. Use more particles, such as {enough:,}, "
            "and compare a few seeds. If that does not help, the model is far from the data: try "
            "other values, or more noise in the model or the observation.",
            FitWarning,
        )


def _refuse_if_extinct(
    own: Filter, found: Pass, last: Sequence[Prediction], values: Floats, preface: str = ""
) -> None:
    number, (final,) = list(found.weighings.items())[-1]
    if final["lost"] == found.size:
        reason = _why_lost(own, found, number, values)
        raise SimulationError(f"{preface}No particle is left for {reason}")
    if not final["ess"]:
        raise DataError(preface + _unexplained(own, own.stages.all[number].data, last, found.size))


def _run_alone(own: Filter, values: Floats, filters: Filters) -> tuple[Pass, list[Prediction]]:
    """Run one row's filter again. Add the predictions that it last weighed."""
    last: list[Prediction] = []

    def watch(_: int, __: Floats, predictions: list[Prediction], ___: object) -> None:
        last[:] = predictions

    row = values[None]
    found = own.run(row, filters.particles, filters.seeds(row), keeps_ancestry=True, watch=watch)
    return found, last


def refuse_extinct(estimator: Estimator, values: Floats, tried: int) -> None:
    """Raise an error that tells where the filter ends that gets furthest, among some rows'."""
    own, problems = estimator.own, estimator.own.problems(values)
    runs = [(*_run_alone(own, x, estimator.filters), x) for x in np.delete(values, [*problems], 0)]
    preface = f"None of {tried:,} draws from the priors can explain the data. In one: "
    for run in sorted(runs, key=lambda run: -len(run[0].weighings)):
        _refuse_if_extinct(own, *run, preface)


def about_losses(estimator: Estimator, tried: int) -> Iterator[str]:
    """Report a sampler's filters in which particles failed or stopped."""
    if estimator.first_loss is not None and estimator.losses > _FEW_LOSSES * tried:
        own, (values, filters) = estimator.own, estimator.first_loss
        found = _run_alone(own, values, filters)[0]
        number = min(number for number, x in found.weighings.items() if x["lost"][0])
        yield (
            f"In {estimator.losses:,} of {tried:,} filters, some particles were given no weight, "
            "as if the data ruled them out, so the posterior leaves such paths out. The first was "
            f"lost at {_why_lost(own, found, number, values)}"
        )


def _variance_if_too_noisy(found: Pass) -> float | None:
    """Estimate the variance of a log-likelihood from its one filter, if that seems to be over 1.

    The chance that two last particles have one founder estimates it (Chan and Lai 2013). The
    weights at each stage give a floor. Where the chance is far above that floor, or a handful
    have all the weight, the data favour rare paths, and the filter cannot see how many it missed.
    """
    ess = np.array([weighings["ess"][0] for weighings in found.weighings.values()])
    floor, kinship = float((1 / ess - 1 / found.size).sum()), 1 / found.founders(0) - 1 / found.size
    by_chance = len(ess) / (2 * found.size)  # resampling loses founders even among equal weights
    variance = max(2 * floor, -math.log1p(-min(kinship, _MOST_KINSHIP)) - by_chance)
    if variance > 1:
        return variance
    is_narrow = ess.min() < min(_FEWEST_EFFECTIVE, found.size / 25)
    return 1.0 if is_narrow or kinship > max(_TELLING_KINSHIP, 3 * floor + by_chance) else None


def _named(own: Filter, data: Sequence[Datum]) -> str:
    calendar, names = own.scenario.calendar, []
    for datum in data:
        series = own.series[datum.column]
        when = series.when(datum.place, calendar)
        names.append(f"{series.name!r} = {series.values[datum.place]:g} on {when}")
    return listing(names)


def _unexplained(
    own: Filter, data: Sequence[Datum], predictions: Sequence[Prediction], particles: int
) -> str:
    """Name a datum that alone rules every particle out, or else all that do so together."""
    what = f"{_named(own, data)} together"
    for datum, prediction in zip(data, predictions, strict=True):
        if not np.isfinite(sum_of_log_densities([prediction])).any():
            low, high = np.nanmin(prediction.mean), np.nanmax(prediction.mean)
            means = f"{low:.4g}" if low == high else f"from {low:.4g} to {high:.4g}"
            what = f"{_named(own, [datum])}, for which they expect {means}"
            break
    return (
        f"No particle of {particles:,} can explain {what}. If the infection has died out in them "
        "all, use more particles or other values, or let the model import cases. If the datum is "
        "wrong, set it to NaN."
    )


def _why_lost(own: Filter, found: Pass, number: int, values: Floats) -> str:
    """Run the first particle that was lost at a stage again, to hear what became of it."""
    stage, particle = own.stages.all[number], found.weighings[number]["first_lost"][:1]
    batch = own.continued(found.lineages_at(number, particle), stage.day)
    reason = "What is observed is NaN there, or its log density is NaN or infinite."
    try:
        scenario = batch.scenario_for(values[: len(batch.varied)])
        end = start_from(scenario, warns=False).run(stage.day).time[-1]
        if just_after(end) < stage.day:
            reason = f"It was ended by Stop on day {end:.6g}. Filter the model without that."
    except SimulationError as error:
        reason = str(error)
    return f"{_named(own, stage.data)}. {reason}"
