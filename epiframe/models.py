"""Textbook models, to run as they are or to subclass."""

import math
from typing import Any, TypeAlias

from epiframe.model import Model
from epiframe.modeling.expressions.built_in import YEAR
from epiframe.modeling.expressions.functions import N
from epiframe.modeling.parts import Compartment, Flow, Infection, Parameter

__all__ = [
    "SEIR",
    "SEIRS",
    "SIR",
    "SIRF",
    "SIRS",
    "SIS",
    "FluSeason",
    "KermackMcKendrick",
    "Pertussis",
]

# In place of a part, a subclass may write a value, another part or None.
_Compartment: TypeAlias = Compartment | Any
_Parameter: TypeAlias = Parameter | Any
_Flow: TypeAlias = Flow | Any
_Infection: TypeAlias = Infection | Any

_RATE = (0, math.inf)
_SHARE = (0, 1)


class SIR(Model):
    """Susceptible, infected, recovered: one wave, and lasting immunity.

    Examples
    --------
    >>> import epiframe as ef
    >>> round(ef.models.SIR().r0(), 2)
    5.0
    """

    S: _Compartment = Compartment(999, label="Susceptible")
    I: _Compartment = Compartment(1, label="Infected")
    R: _Compartment = Compartment(label="Recovered")

    beta: _Parameter = Parameter(0.5, bounds=_RATE, doc="Infectious contacts per day")
    gamma: _Parameter = Parameter(0.1, bounds=_RATE, doc="Recoveries per case per day")

    infection: _Infection = Infection(S, I, rate=beta)
    recovery: _Flow = Flow(I, R, rate=gamma)


class SIS(Model):
    """No immunity: those who recover are susceptible again.

    Examples
    --------
    >>> import epiframe as ef
    >>> round(ef.models.SIS().r0(), 2)
    5.0
    """

    S, I, beta, gamma, infection = SIR.S, SIR.I, SIR.beta, SIR.gamma, SIR.infection
    recovery: _Flow = Flow(I, S, rate=gamma)


class _Waning:
    omega: _Parameter = Parameter(
        1 / 180, bounds=_RATE, doc="Losses of immunity per person per day"
    )
    waning: _Flow = Flow("R", "S", rate=omega)


class SIRS(_Waning, SIR):
    """SIR with immunity that wanes.

    Examples
    --------
    >>> import epiframe as ef
    >>> round(ef.models.SIRS().r0(), 2)
    5.0
    """


class SEIR(Model):
    """SIR with a latent stage, in a million people.

    Examples
    --------
    >>> import epiframe as ef
    >>> round(ef.models.SEIR().r0(), 2)
    4.0
    """

    S: _Compartment = Compartment(999_990, label="Susceptible")
    E: _Compartment = Compartment(label="Exposed")
    I: _Compartment = Compartment(10, label="Infectious")
    R: _Compartment = Compartment(label="Recovered")

    beta: _Parameter = Parameter(0.5, bounds=_RATE, doc="Infectious contacts per day")
    sigma: _Parameter = Parameter(0.2, bounds=_RATE, doc="Onsets per exposed person per day")
    gamma: _Parameter = Parameter(0.125, bounds=_RATE, doc="Recoveries per case per day")

    infection: _Infection = Infection(S, E, rate=beta, by=I)
    onset: _Flow = Flow(E, I, rate=sigma)
    recovery: _Flow = Flow(I, R, rate=gamma)


class SEIRS(_Waning, SEIR):
    """SEIR with immunity that wanes.

    Examples
    --------
    >>> import epiframe as ef
    >>> round(ef.models.SEIRS().r0(), 2)
    4.0
    """


class SIRF(Model):
    """An outbreak with fatalities, on a campus of 10,000.

    Examples
    --------
    >>> import epiframe as ef
    >>> round(ef.models.SIRF().r0(), 2)
    2.5
    """

    S: _Compartment = Compartment(9999, label="Susceptible")
    I: _Compartment = Compartment(1, label="Infected")
    R: _Compartment = Compartment(label="Recovered")
    F: _Compartment = Compartment(label="Fatalities", alive=False)

    i: _Parameter = Parameter(0.25, bounds=_SHARE, doc="Chance of infection per contact")
    kappa: _Parameter = Parameter(6.0, bounds=_RATE, doc="Contacts per day")
    gamma: _Parameter = Parameter(0.5, bounds=_RATE, doc="Recoveries per case per day")
    omega: _Parameter = Parameter(0.1, bounds=_RATE, doc="Deaths per case per day")
    p: _Parameter = Parameter(0.0, bounds=_SHARE, doc="Share already immune")

    infection: _Infection = Infection(S, I, rate=i * kappa * (1 - p))
    recovery: _Flow = Flow(I, R, rate=gamma)
    death: _Flow = Flow(I, F, rate=omega)


class FluSeason(Model):
    """A slow flu season in 1,000 people, for costing prevention.

    Examples
    --------
    >>> import epiframe as ef
    >>> round(ef.models.FluSeason().r0(), 2)
    2.0
    """

    S: _Compartment = Compartment(900, label="Susceptible")
    I: _Compartment = Compartment(100, label="Infected")
    R: _Compartment = Compartment(label="Recovered")

    transmission: _Parameter = Parameter(0.2, bounds=_SHARE, doc="Chance of infection per contact")
    contact_rate: _Parameter = Parameter(0.5, bounds=_RATE, doc="Contacts per day")
    gamma: _Parameter = Parameter(0.05, bounds=_RATE, doc="Recoveries per case per day")

    infection: _Infection = Infection(S, I, rate=transmission * contact_rate)
    recovery: _Flow = Flow(I, R, rate=gamma)


class KermackMcKendrick(SIR):
    """Mass action, in proportions.

    Examples
    --------
    >>> import epiframe as ef
    >>> round(ef.models.KermackMcKendrick().r0(), 2)
    3.15
    """

    S, I, beta, gamma = 1, 0.05, 3, 1
    infection: _Infection = Infection("S", "I", rate="beta", population=1)


class Pertussis(Model):
    """Whooping cough: births, vaccination, and immunity that wanes unless it is boosted.

    Examples
    --------
    >>> import epiframe as ef
    >>> round(ef.models.Pertussis().r0(), 2)
    14.98
    """

    S: _Compartment = Compartment(9999, label="Susceptible")
    I: _Compartment = Compartment(1, label="Infected")
    R: _Compartment = Compartment(label="Recovered")
    W: _Compartment = Compartment(label="Waning")

    beta: _Parameter = Parameter(0.714, bounds=_RATE, doc="Infectious contacts per day")
    gamma: _Parameter = Parameter(1 / 21, bounds=_RATE, doc="Recoveries per case per day")
    nu: _Parameter = Parameter(0.8, bounds=_SHARE, doc="Share of newborns vaccinated")
    omega: _Parameter = Parameter(
        1 / (5 * YEAR), bounds=_RATE, doc="Rate of each of two stages of waning"
    )
    kappa: _Parameter = Parameter(
        1.0, bounds=_RATE, doc="How much more easily boosted than infected"
    )
    mu: _Parameter = Parameter(
        1 / (70 * YEAR), bounds=_RATE, doc="Births and deaths per person per day"
    )

    infection: _Infection = Infection(S, I, rate=beta)
    recovery: _Flow = Flow(I, R, rate=gamma)
    waning: _Flow = Flow(R, W, rate=omega)
    immunity_loss: _Flow = Flow(W, S, rate=omega)
    boosting: _Flow = Flow(W, R, rate=kappa * beta * I / N)
    births: _Flow = Flow(None, S, total=mu * (1 - nu) * N)
    vaccinated_births: _Flow = Flow(None, R, total=mu * nu * N)
    death_S: _Flow = Flow(S, None, rate=mu)
    death_I: _Flow = Flow(I, None, rate=mu)
    death_R: _Flow = Flow(R, None, rate=mu)
    death_W: _Flow = Flow(W, None, rate=mu)
