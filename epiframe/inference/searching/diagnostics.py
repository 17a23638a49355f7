"""What a user must know about a fit before trusting it."""

import numpy as np

from epiframe.engine.evaluation import Floats
from epiframe.errors import listing
from epiframe.inference.likelihood import Likelihood, LocalOptimum
from epiframe.inference.predictor import Predictor
from epiframe.inference.searching.local_search import on_bounds

# Unknowns cannot be told apart if some blend of them is this much less certain than each alone.
_ENTANGLED = 1e-6
# The deviance is about one for each degree of freedom, if the model and its noise are right.
_FAR_TIMES, _FAR_BEYOND = 3.0, 100.0


def warnings_about(likelihood: Likelihood, best: LocalOptimum) -> list[str]:
    """Word each warning. A bad fit goes with its likely cause, if another warning is that."""
    information = likelihood.information(best.point)
    warnings = _on_bounds(likelihood, best.point, information)
    if not best.is_converged:
        warnings.insert(
            0,
            "The fit has not converged: its best optimum was not reached, or not found twice. "
            "Allow more evaluations, or give narrower ranges.",
        )
    if misfit := misfit_at(likelihood.predictor, likelihood.box.values(best.point)):
        warnings[:1] = [" ".join([*warnings[:1], misfit])]
    return warnings + _undetermined(likelihood, information)


def misfit_at(predictor: Predictor, values: Floats, plot: str = "fit.plot()") -> str:
    """Say which series lie far outside the noise that was fitted, if any do."""
    count, far = sum(len(series.values) for series in predictor.series), []
    for prediction in predictor.predictions(values[None]):
        series, deviance = prediction.series, prediction.deviances()[0]
        freedom = max(len(series.values) * (1 - predictor.varied_count / count), 1)
        if deviance > max(_FAR_TIMES * freedom, freedom + _FAR_BEYOND):
            far.append(f"{series.name!r} {np.sqrt(deviance / freedom):.3g} times as far")
    if not far:
        return ""
    return (
        f"The data lie far outside the noise that was fitted ({listing(far)} as it allows), so the "
        f"estimates may be wrong and their intervals are too narrow. Look at {plot}. If the "
        "curve misses the data, the model or its ranges are at fault. If the data only scatter "
        "more, observe with ef.NegativeBinomial, or leave the dispersion or sd to be estimated."
    )


def _on_bounds(likelihood: Likelihood, point: Floats, information: Floats) -> list[str]:
    box, warnings = likelihood.box, []
    for place in np.flatnonzero(on_bounds(point, information)):
        name, value = box.names[place], box.values(point)[place]
        warning = f"The estimate of {name!r} sits on a bound, {value:.6g}."
        if place < likelihood.varied_count:
            warning += " Widen its range, unless that is a true limit."
        elif name.startswith("dispersion") and point[place] > 0.5:
            warning += " The counts scatter no more than ef.Poisson's."
        warnings.append(warning)
    return warnings


def _undetermined(likelihood: Likelihood, information: Floats) -> list[str]:
    names = np.array(likelihood.box.names[: likelihood.varied_count])
    information = information[: len(names), : len(names)]
    sizes = np.sqrt(np.diag(information))
    is_felt, warnings = sizes > 0.1, []
    if not is_felt.all():
        warnings.append(
            f"The data say nothing about {listing(names[~is_felt])}: it is not identifiable, and "
            "cannot be told apart from any other value in its range."
        )
    felt, sizes = information[np.ix_(is_felt, is_felt)], sizes[is_felt]
    strengths, blends = np.linalg.eigh(felt / np.outer(sizes, sizes))
    # A blend is open if it hardly changes the fit, or could cross the whole box unnoticed.
    is_open = (strengths < _ENTANGLED) | (strengths < ((blends / sizes[:, None]) ** 2).sum(axis=0))
    is_entangled = (blends[:, is_open] ** 2).sum(axis=1) > 0.01
    if is_entangled.sum() > 1:
        warnings.append(
            f"{listing(names[is_felt][is_entangled])} cannot be told apart by these data: they are "
            "not identifiable, as a change in one can make up for another. Fix one of them."
        )
    return warnings
