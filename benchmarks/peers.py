"""The workloads on other libraries, each used in its fastest documented way."""

import math

import numpy as np
from scipy.integrate import solve_ivp

PEOPLE, SIGMA, GAMMA, OMEGA = 1e6, 0.2, 0.125, 1 / 180
ON, OFF, CUT = 20_000.0, 5_000.0, 0.3
START = np.array([999_990.0, 0.0, 10.0, 0.0])
TOLERANCE = 1e-8
FAST_SIGMA = 5000.0


def contact_matrix(groups):
    distance = np.abs(np.subtract.outer(np.arange(groups), np.arange(groups)))
    contacts = np.exp(-distance / 3)
    return contacts / contacts.sum(axis=1, keepdims=True)


def grouped_start(groups):
    state = np.zeros((4, groups))
    state[0] = PEOPLE / groups
    state[0, 0] -= 10
    state[2, 0] = 10
    return state


# SciPy. With DOP853 at a tight tolerance, these are also the references.

LSODA = {"method": "LSODA", "rtol": TOLERANCE, "atol": TOLERANCE}
EXACT = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-13}


def _seirs(_, state, beta, omega, sigma=SIGMA):
    s, e, i, r = state
    infection, onset, recovery, waning = beta * s * i / PEOPLE, sigma * e, GAMMA * i, omega * r
    return [waning - infection, infection - onset, onset - recovery, recovery - waning]


def scipy_seir(options):
    days = np.arange(366.0)
    return solve_ivp(_seirs, (0, 365), START, t_eval=days, args=(0.5, 0.0), **options).y.T


def scipy_stiff(options):
    options = {"args": (0.5, OMEGA, FAST_SIGMA), **options, "method": "LSODA"}
    return solve_ivp(_seirs, (0, 730), START, t_eval=np.arange(731.0), **options).y.T


def seasonal_beta(time):
    return 0.5 * (1 + 0.3 * math.cos(2 * math.pi * time / 365))


def scipy_seasonal(options):
    def slope(time, state):
        return _seirs(time, state, seasonal_beta(time), 0.0)

    return solve_ivp(slope, (0, 365), START, t_eval=np.arange(366.0), **options).y.T


def scipy_lockdown(beta, options):
    days, rows, now, state, is_on = np.arange(731.0), [], 0.0, START, False
    while True:

        def crossing(_, state, *__, level=OFF if is_on else ON):
            return state[2] - level

        crossing.terminal, crossing.direction = True, -1 if is_on else 1
        solution = solve_ivp(
            _seirs,
            (now, 730),
            state,
            t_eval=days[days > now] if rows else days,
            events=crossing,
            args=(beta * (CUT if is_on else 1), OMEGA),
            **options,
        )
        rows.append(np.reshape(solution.y, (4, -1)).T)
        if solution.status == 0:
            return np.concatenate(rows)
        now, state, is_on = solution.t_events[0][0], solution.y_events[0][0], not is_on


def scipy_grouped(groups, options):
    mixing = 0.5 * contact_matrix(groups) / (PEOPLE / groups)

    def slope(_, state):
        s, e, i, _ = state.reshape(4, groups)
        infection, onset, recovery = s * (mixing @ i), SIGMA * e, GAMMA * i
        return np.concatenate([-infection, infection - onset, onset - recovery, recovery])

    start = grouped_start(groups).ravel()
    return solve_ivp(slope, (0, 365), start, t_eval=np.arange(366.0), **options).y.T


# heyoka.


def _heyoka_system(waning):
    import heyoka as hy

    s, e, i, r = hy.make_vars("s", "e", "i", "r")
    infection, onset, recovery = hy.par[0] * (1 / PEOPLE) * s * i, SIGMA * e, GAMMA * i
    system = [
        (s, OMEGA * r - infection if waning else -infection),
        (e, infection - onset),
        (i, onset - recovery),
        (r, recovery - OMEGA * r if waning else recovery),
    ]
    return hy, system, i


def _heyoka_rerun(integrator, start, days):
    def run():
        integrator.time = 0.0
        integrator.state[:] = start
        integrator.pars[:] = 0.5
        if integrator.with_events:
            integrator.reset_cooldowns()
        return integrator.propagate_grid(days)[-1]

    return run


def heyoka_seir():
    hy, system, _ = _heyoka_system(waning=False)
    integrator = hy.taylor_adaptive(system, START, pars=[0.5], tol=TOLERANCE, fast_math=True)
    return _heyoka_rerun(integrator, START, np.arange(366.0))


def heyoka_lockdown():
    hy, system, i = _heyoka_system(waning=True)

    def switch_to(beta):
        def callback(integrator, _):
            integrator.pars[0] = beta
            return True

        return callback

    events = [
        hy.t_event(i - ON, direction=hy.event_direction.positive, callback=switch_to(0.5 * CUT)),
        hy.t_event(i - OFF, direction=hy.event_direction.negative, callback=switch_to(0.5)),
    ]
    integrator = hy.taylor_adaptive(
        system, START, pars=[0.5], tol=TOLERANCE, t_events=events, fast_math=True
    )
    return _heyoka_rerun(integrator, START, np.arange(731.0))


def heyoka_lockdowns(betas):
    hy, system, i = _heyoka_system(waning=True)
    width, current = 8, np.zeros(8)

    def switch_to(factor):
        def callback(integrator, _, lane):
            integrator.pars[0, lane] = factor * current[lane]
            return True

        return callback

    up, down = hy.event_direction.positive, hy.event_direction.negative
    events = [
        hy.t_event_batch(i - ON, direction=up, callback=switch_to(CUT)),
        hy.t_event_batch(i - OFF, direction=down, callback=switch_to(1.0)),
    ]
    start = np.repeat(START[:, None], width, axis=1)
    days = np.repeat(np.arange(731.0)[:, None], width, axis=1)
    integrator = hy.taylor_adaptive_batch(
        system, start, pars=np.zeros((1, width)), tol=TOLERANCE, t_events=events, fast_math=True
    )

    def run():
        batches = []
        for first in range(0, len(betas), width):
            current[:] = integrator.pars[0] = betas[first : first + width]
            integrator.set_time(0.0)
            integrator.state[:] = start
            integrator.reset_cooldowns()
            batches.append(integrator.propagate_grid(days)[-1])
        return batches

    return run


def heyoka_grouped(groups):
    import heyoka as hy

    mixing = contact_matrix(groups) / (PEOPLE / groups)
    s, e, i, r = (hy.make_vars(*[f"{name}{g}" for g in range(groups)]) for name in "seir")
    force = [
        hy.sum([0.5 * weight * cases for weight, cases in zip(row, i, strict=True)])
        for row in mixing
    ]
    system = [(s[g], -s[g] * force[g]) for g in range(groups)]
    system += [(e[g], s[g] * force[g] - SIGMA * e[g]) for g in range(groups)]
    system += [(i[g], SIGMA * e[g] - GAMMA * i[g]) for g in range(groups)]
    system += [(r[g], GAMMA * i[g]) for g in range(groups)]
    start = grouped_start(groups).ravel()
    integrator = hy.taylor_adaptive(system, start, tol=TOLERANCE, fast_math=True)
    return _heyoka_rerun(integrator, start, np.arange(366.0))


def diffrax_grouped(groups):
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)
    mixing = jax.numpy.asarray(0.5 * contact_matrix(groups) / (PEOPLE / groups))

    def slope(_, state, __):
        s, e, i, _ = state
        infection, onset, recovery = s * (mixing @ i), SIGMA * e, GAMMA * i
        return jax.numpy.stack([-infection, infection - onset, onset - recovery, recovery])

    @jax.jit
    def solve(start):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(slope),
            diffrax.Tsit5(),
            0.0,
            365.0,
            None,
            start,
            saveat=diffrax.SaveAt(ts=jax.numpy.arange(366.0)),
            stepsize_controller=diffrax.PIDController(rtol=TOLERANCE, atol=TOLERANCE),
        ).ys

    start = jax.numpy.asarray(grouped_start(groups))
    return lambda: solve(start).block_until_ready()


def roadrunner_stiff():
    """Use CVODE at libroadrunner's own default tolerances."""
    import libsbml
    import roadrunner

    document = libsbml.SBMLDocument(2, 4)
    model = document.createModel()
    place = model.createCompartment()
    place.setId("place"), place.setSize(1)
    for name, people in zip("SEIR", START, strict=True):
        species = model.createSpecies()
        species.setId(name), species.setCompartment("place"), species.setInitialAmount(people)
        species.setHasOnlySubstanceUnits(True)
    rates = f"{0.5 / PEOPLE} * S * I", f"{FAST_SIGMA} * E", f"{GAMMA} * I", f"{OMEGA} * R"
    for source, target, rate in zip("SEIR", "EIRS", rates, strict=True):
        reaction = model.createReaction()
        reaction.setId(source + target), reaction.createModifier().setSpecies("I")
        reaction.createReactant().setSpecies(source), reaction.createProduct().setSpecies(target)
        reaction.createKineticLaw().setMath(libsbml.parseL3Formula(rate))
    runner = roadrunner.RoadRunner(libsbml.writeSBMLToString(document))
    runner.timeCourseSelections = list("SEIR")

    def run():
        runner.reset()
        return runner.simulate(0, 730, 731)

    return run


def rebop_sir(replicates):
    """Call rebop's Rust core directly, without the xarray that its `run` builds."""
    import rebop

    model = rebop.Gillespie()
    model.add_reaction(0.5 / 10_000, ["S", "I"], ["I", "I"])
    model.add_reaction(0.25, ["I"], ["R"])
    core = model.gillespie
    core.set_init({"S": 9990, "I": 10, "R": 0})
    options = {"params": {}, "sparse": False, "var_names": None}
    return lambda: [core.run(200.0, 200, seed=seed, **options)[1] for seed in range(replicates)]


def numpy_chain_binomial(groups, replicates):
    mixing = 0.5 * contact_matrix(groups).T / (PEOPLE / groups)

    def run():
        random = np.random.default_rng(1)
        rows = np.empty((366, 4, replicates, groups), dtype=np.int64)
        rows[0] = grouped_start(groups)[:, None]
        for day in range(365):
            s, e, i, r = rows[day]
            infection = random.binomial(s, -np.expm1(-(i @ mixing)))
            onset = random.binomial(e, -np.expm1(-SIGMA))
            recovery = random.binomial(i, -np.expm1(-GAMMA))
            rows[day + 1] = s - infection, e + infection - onset, i + onset - recovery, r + recovery
        return rows

    return run
