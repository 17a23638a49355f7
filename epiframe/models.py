"""Textbook models, to run as they are or to subclass."""

import math

from epiframe.model import Model
from epiframe.modeling.functions import N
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

_RATE = (0, math.inf)
_SHARE = (0, 1)
_YEAR = 365.25


class SIR(Model):
    """Susceptible, infected, recovered: one wave, and lasting immunity."""

    S = Compartment(999, label="Susceptible")
    I = Compartment(1, label="Infected")
    R = Compartment(label="Recovered")

    beta = Parameter(0.5, bounds=_RATE, doc="Infectious contacts per day")
    gamma = Parameter(0.1, bounds=_RATE, doc="Recoveries per case per day")

    infection = Infection(S, I, rate=beta)
    recovery = Flow(I, R, rate=gamma)


class SIS(Model):
    """No immunity: those who recover are susceptible again."""

    S, I, beta, gamma, infection = SIR.S, SIR.I, SIR.beta, SIR.gamma, SIR.infection
    recovery = Flow(I, S, rate=gamma)


class _Waning:
    omega = Parameter(1 / 180, bounds=_RATE, doc="Losses of immunity per person per day")
    waning = Flow("R", "S", rate=omega)


class SIRS(_Waning, SIR):
    """SIR with immunity that wanes."""


class SEIR(Model):
    """SIR with a latent stage, in a million people."""

    S = Compartment(999_990, label="Susceptible")
    E = Compartment(label="Exposed")
    I = Compartment(10, label="Infectious")
    R = Compartment(label="Recovered")

    beta = Parameter(0.5, bounds=_RATE, doc="Infectious contacts per day")
    sigma = Parameter(0.2, bounds=_RATE, doc="Onsets per exposed person per day")
    gamma = Parameter(0.125, bounds=_RATE, doc="Recoveries per case per day")

    infection = Infection(S, E, rate=beta, by=I)
    onset = Flow(E, I, rate=sigma)
    recovery = Flow(I, R, rate=gamma)


class SEIRS(_Waning, SEIR):
    """SEIR with immunity that wanes."""


class SIRF(Model):
    """An outbreak with fatalities, on a campus of 10,000."""

    S = Compartment(9999, label="Susceptible")
    I = Compartment(1, label="Infected")
    R = Compartment(label="Recovered")
    F = Compartment(label="Fatalities", alive=False)

    i = Parameter(0.25, bounds=_SHARE, doc="Chance of infection per contact")
    kappa = Parameter(6.0, bounds=_RATE, doc="Contacts per day")
    gamma = Parameter(0.5, bounds=_RATE, doc="Recoveries per case per day")
    omega = Parameter(0.1, bounds=_RATE, doc="Deaths per case per day")
    p = Parameter(0.0, bounds=_SHARE, doc="Share already immune")

    infection = Infection(S, I, rate=i * kappa * (1 - p))
    recovery = Flow(I, R, rate=gamma)
    death = Flow(I, F, rate=omega)


class FluSeason(Model):
    """A slow flu season in 1,000 people, for costing prevention."""

    S = Compartment(900, label="Susceptible")
    I = Compartment(100, label="Infected")
    R = Compartment(label="Recovered")

    transmission = Parameter(0.2, bounds=_SHARE, doc="Chance of infection per contact")
    contact_rate = Parameter(0.5, bounds=_RATE, doc="Contacts per day")
    gamma = Parameter(0.05, bounds=_RATE, doc="Recoveries per case per day")

    infection = Infection(S, I, rate=transmission * contact_rate)
    recovery = Flow(I, R, rate=gamma)


class KermackMcKendrick(SIR):
    """Mass action, in proportions."""

    S, I, beta, gamma = 1, 0.05, 3, 1  # type: ignore[assignment]
    infection = Infection("S", "I", rate="beta", population=1)


class Pertussis(Model):
    """Whooping cough: births, vaccination, and immunity that wanes unless it is boosted."""

    S = Compartment(9999, label="Susceptible")
    I = Compartment(1, label="Infected")
    R = Compartment(label="Recovered")
    W = Compartment(label="Waning")

    beta = Parameter(0.714, bounds=_RATE, doc="Infectious contacts per day")
    gamma = Parameter(1 / 21, bounds=_RATE, doc="Recoveries per case per day")
    nu = Parameter(0.8, bounds=_SHARE, doc="Share of newborns vaccinated")
    omega = Parameter(1 / (5 * _YEAR), bounds=_RATE, doc="Rate of each of two stages of waning")
    kappa = Parameter(1.0, bounds=_RATE, doc="How much more easily boosted than infected")
    mu = Parameter(1 / (70 * _YEAR), bounds=_RATE, doc="Births and deaths per person per day")

    infection = Infection(S, I, rate=beta)
    recovery = Flow(I, R, rate=gamma)
    waning = Flow(R, W, rate=omega)
    immunity_loss = Flow(W, S, rate=omega)
    boosting = Flow(W, R, rate=kappa * beta * I / N)
    births = Flow(None, S, total=mu * (1 - nu) * N)
    vaccinated_births = Flow(None, R, total=mu * nu * N)
    death_S = Flow(S, None, rate=mu)
    death_I = Flow(I, None, rate=mu)
    death_R = Flow(R, None, rate=mu)
    death_W = Flow(W, None, rate=mu)
