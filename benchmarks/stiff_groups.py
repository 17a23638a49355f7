"""How the time of the solvers that are not explicit grows with the groups."""

import functools
import time

import numpy as np
import peers
from timing import race, show, use_one_core

import epiframe as ef
from epiframe.engine.entry import engine


def measure(groups, contacts):
    matrix = peers.contact_matrix(groups)
    if contacts == "neighbours":
        matrix = np.triu(np.tril(matrix, 1), -1)
    model = ef.models.SEIR(sigma=5000).stratify("group", dict.fromkeys(range(groups), 1e4), matrix)
    runs = [
        functools.partial(ef.simulate, model, 365, solver=solver)
        for solver in (ef.Stiff(), ef.BackwardEuler(1), ef.Patankar(1))
    ]
    began = time.perf_counter()
    runs[0]()
    row = {"contacts": contacts, "groups": groups, "first Stiff, s": time.perf_counter() - began}
    names = "Stiff, s", "BackwardEuler(1), s", "Patankar(1), s"
    return row | dict(zip(names, race(*runs, rounds=1), strict=True))


if __name__ == "__main__":
    use_one_core()
    engine(for_heavy_work=True)
    kinds = "neighbours", "full"
    show("A stiff year", [measure(groups, kind) for kind in kinds for groups in (20, 200, 400)])
