"""Compiling once, caching, and the uncompiled engine."""

import shutil

import numpy as np
import pytest
from helpers import BASE, DECAY, ROOT, python
from pytest import approx

import epiframe as ef
from epiframe.engine.native import jit

# One of everything, so that compiled and uncompiled code can be compared on all of the engine.
TOUR = """
    import hashlib, warnings, epiframe as ef
    warnings.simplefilter("ignore")
    model = ef.models.SEIRS(
        S=290, beta="0.9 + 0.1 * sin(t)", onset=ef.Flow("E", "I", rate=1.1, stages=2),
        doses=ef.Flow("S", "R", total=25), weekly="recent(infection, 3)",
    ).stratify("age", {"a": 100, "b": 200}, [[1, 1], [0.5, 1]], moves=[[0, 0.01], [0, 0]])
    rules = [
        ef.Intervention(ef.Scale("beta", 0.1), when="I > 40", until="weekly < 9", ramp=1),
        ef.Intervention(ef.Move("R", "S", fraction=0.3), start=3.5, period=4, cost_per_day=2),
    ]
    outcomes = [ef.Peak("I"), ef.Integral("maximum(I - 20, 0)", 0.03)]
    outcomes += [ef.Duration("E > 5"), ef.Spend(0.1)]
    digest = hashlib.sha256()
    by_chance = ef.Gillespie(), ef.ChainBinomial(0.5)
    for solver in (ef.Adaptive(1e-5), ef.Euler(1), ef.RK4(0.5), *by_chance):
        options = {"solver": solver, "seed": 1, "interventions": rules, "outcomes": outcomes}
        result = ef.simulate(model, 12, **options)
        runs = ef.Experiment(model, vary={"gamma": [0.1, 0.2]}, **options).run(4)
        for table in (result.to_frame(), result.outcomes, runs.states, runs.outcomes):
            digest.update(table.to_numpy().tobytes())
    print(digest.hexdigest())
"""


def test_compiled_and_uncompiled_code_give_the_same_bits():
    compiled, plain = python(TOUR), python(TOUR, NUMBA_DISABLE_JIT="1")
    assert len(compiled.stdout) == 65, compiled.stderr
    assert plain.stdout == compiled.stdout, plain.stderr


def test_importing_and_running_load_nothing_heavy():
    program = """
        import sys, epiframe as ef
        ef.simulate(ef.models.SIR(), 100).states
        print({"numba", "scipy", "seaborn", "matplotlib", "openpyxl"} & sys.modules.keys())
    """
    finished = python(program)
    assert (finished.stdout, finished.stderr) == ("set()\n", "")


def test_it_compiles_once_says_so_and_works_from_a_read_only_install(tmp_path):
    install = shutil.copytree(
        ROOT / "epiframe",
        tmp_path / "epiframe",
        ignore=shutil.ignore_patterns("__pycache__"),
        copy_function=shutil.copyfile,
    )
    (install / "engine" / "__pycache__").write_text("Permissions do not stop root, but this does.")
    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "sitecustomize.py").write_text(
        "import os\nif 'EPIFRAME_IS_COMPILING' in os.environ: print('Welcome!', flush=True)"
    )
    program = """
        import os, sys
        sys.path.insert(0, os.getcwd())
        import epiframe as ef
        assert ef.__file__.startswith(os.getcwd())
        for _ in range(int(os.environ["RUNS"])):
            print(ef.simulate(ef.models.SIR(), 100)["R"].iloc[-1])
    """
    settings = {
        "cwd": tmp_path,
        "PYTHONPATH": str(tmp_path / "site"),
        "LOCALAPPDATA": str(tmp_path / "cache"),
        "XDG_CACHE_HOME": "",
        "EPIFRAME_CACHE_DIR": "",
        "NUMBA_CACHE_DIR": "",
    }
    first, more, later = (python(program, RUNS=runs, **settings) for runs in ("1", "9", "9"))
    assert first.stderr == later.stderr == ""
    assert more.stderr.count("\n") == 1
    assert "compiling" in more.stderr
    assert more.stdout == later.stdout == first.stdout * 9 != ""


def test_changing_a_number_never_recompiles():
    def run(x, groups):
        model = BASE.replace(beta=f"{x} * (1 + 0.1 * cos(t))", I=x, gamma=0.1).stratify(
            "age", groups, np.full((2, 2), x)
        )
        rule = ef.Intervention(ef.Scale("gamma", x), when=f"I > {x}", delay=x, cost_per_day=x - 0.1)
        ef.simulate(
            model, 10 * x, interventions=[rule], solver=ef.RK4(x), outcomes=[ef.Spend(x - 0.1)]
        )

    run(0.1, {"a": 1, "b": 2})
    compilations = jit.compile_assembly.cache_info().misses
    run(0.2, {"other": 5, "names": 9})
    assert jit.compile_assembly.cache_info().misses == compilations


def test_generated_code_holds_no_names_and_does_not_grow_with_groups(monkeypatch):
    texts, compile_assembly = [], jit.compile_assembly
    monkeypatch.setattr(
        jit, "compile_assembly", lambda text: texts.append(text) or compile_assembly(text)
    )
    for groups in (64, 200):
        model = BASE.replace(secret=ef.Parameter(1), recovery="secret").stratify(
            "hush", dict.fromkeys(range(groups), 9), np.eye(groups)
        )
        ef.simulate(model.replace(secret=dict.fromkeys(range(groups), 0.5)), 1)
    assert len(texts[1]) < 1.05 * len(texts[0])
    assert "secret" not in texts[0]
    assert "hush" not in texts[0]


def test_models_that_share_their_code_keep_their_own_numbers():
    simulators = [ef.Simulator(DECAY.replace(X=x, k=1 / x, same="X")) for x in (2, 4)]
    runs = [ef.Experiment(sim.model, vary={"k": [0, 0]}).run(1) for sim in simulators]
    assert [sim.run(1)["same"].iloc[-1] for sim in simulators] == approx(
        [2 / np.e**0.5, 4 / np.e**0.25]
    )
    assert [list(own.outcomes["final_X"]) for own in runs] == [[2, 2], [4, 4]]
    with pytest.raises(ef.ModelError, match="negative"):
        DECAY.replace(X=1, k=-1, same="X")
