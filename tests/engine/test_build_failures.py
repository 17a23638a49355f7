"""Whatever happens to the engine's build, the answer is right and the cache is sound."""

import errno
import os
import sys
import threading
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import attrs
import pytest
from helpers import DECAY, ROOT, python
from pytest import approx

import epiframe as ef
from epiframe import atomic
from epiframe.engine import entry
from epiframe.engine.native import cache, child, jit, sources

pytestmark = pytest.mark.skipif("NUMBA_DISABLE_JIT" in os.environ, reason="nothing is compiled")


@pytest.fixture(scope="module")
def code():
    return cache.read()


@pytest.fixture(autouse=True)
def folder(code, tmp_path, monkeypatch):
    """Begin as a new process does, with an empty cache."""
    monkeypatch.setenv("EPIFRAME_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(entry, "_choice", entry._Choice())
    return tmp_path / "cache"


def stand_in(code, tmp_path):
    """Return Python that spares the other process the compiling, and has it give this code."""
    (path := tmp_path / "object").write_bytes(code)
    return (
        "import sys, types; build = sys.modules['epiframe.engine.native.build'] = "
        f"types.ModuleType('build'); build.build = lambda _: open({str(path)!r}, 'rb').read()"
    )


@pytest.fixture
def at_start_up(monkeypatch):
    """Have the other processes run some Python first, as a sitecustomize would."""
    return lambda line: monkeypatch.setattr(child, "_PROGRAM", line + child._PROGRAM)


@pytest.fixture
def no_processes(code, monkeypatch):
    monkeypatch.setattr(child, "call", lambda *_: code)


def run_twice():
    """Return what is warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            assert ef.Experiment(DECAY).run(1).outcomes["final_X"].iloc[0] == approx(904.837418)
    assert all(warning.filename == __file__ for warning in caught)
    return [str(warning.message) for warning in caught]


def assert_falls_back(folder, reason):
    (message,) = run_twice()
    assert "could not compile" in message
    assert reason in message
    assert not entry.engine().is_compiled
    assert not folder.exists()


def test_stray_output_is_no_part_of_the_engine(code, tmp_path, at_start_up):
    noise = (
        "import atexit, io, os; print('Welcome!', flush=True);"
        "os.write(1, b'<epiframe a b c>\\xff');"
        "atexit.register(os.write, 1, b'Goodbye!'); sys.stdout = io.StringIO()"
    )
    at_start_up(f"{stand_in(code, tmp_path)}; {noise}")
    assert run_twice() == []
    assert cache.read() == code
    assert entry.engine().is_compiled


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("print('Welcome!'); raise SystemExit", "status 0 and no answer"),
        (
            "import os; os.write(2, b'\\xff out of memory'); os.kill(os.getpid(), 9)",
            "out of memory",
        ),
        ("import sys; sys.modules['numba'] = None", "numba"),
    ],
    ids=["leaves early", "is killed", "lacks numba"],
)
def test_a_compiler_that_fails(folder, at_start_up, line, reason):
    at_start_up(line)
    assert_falls_back(folder, reason)


def test_a_compiler_that_hangs(folder, at_start_up, monkeypatch):
    at_start_up("import threading; threading.Event().wait()")
    monkeypatch.setattr(child, "_MOST_SECONDS", 0.1)
    assert_falls_back(folder, "no answer in")


def compiled(body):
    names = ("advance", "seed_run", "run_batch")
    text = "\n".join(f"define void @{name}() {{ {body} }}" for name in names)
    return jit.target_machine().emit_object(jit.llvm.parse_assembly(text))


@pytest.mark.parametrize("bad", ["cannot be linked", "crashes"])
def test_bad_code_is_neither_loaded_nor_cached(folder, code, tmp_path, at_start_up, bad):
    crash = "store volatile i64 0, ptr inttoptr (i64 8 to ptr) ret void"
    at_start_up(stand_in(compiled(crash) if bad == "crashes" else b"Welcome!" + code, tmp_path))
    assert_falls_back(folder, "no answer")


def test_code_that_gives_wrong_answers_fails_its_trial(code, monkeypatch):
    from epiframe import self_check

    self_check.try_engine(code)
    monkeypatch.setattr(ef, "simulate", lambda *_, **__: ef.Simulator(DECAY).run(1))
    with pytest.raises(RuntimeError, match="wrong"):
        self_check.try_engine(code)


def test_the_trial_calls_every_entry_point(code, monkeypatch):
    from epiframe import self_check

    def adopt(_):
        monkeypatch.setattr(entry._choice, "settled", attrs.evolve(real, **spies))

    real = entry.engine(for_heavy_work=True)
    names = attrs.fields_dict(entry.Engine).keys() - {"library"}
    spies = {name: mock.Mock(wraps=getattr(real, name)) for name in names}
    monkeypatch.setattr(entry, "adopt", adopt)
    self_check.try_engine(code)
    assert [name for name, spy in spies.items() if not spy.called] == []


def test_an_upgrade_under_a_running_process(folder, code, tmp_path, at_start_up, monkeypatch):
    at_start_up(stand_in(code, tmp_path))
    monkeypatch.setattr(sources, "FINGERPRINT", "of the release that this process imported")
    assert_falls_back(folder, "restart Python")


@pytest.mark.parametrize(
    ("owner", "name", "value", "reason"),
    [
        (sys, "executable", None, "not a Python"),
        (sys, "executable", "", "not a Python"),
        (sys, "executable", "/Applications/QGIS", "not a Python"),
        (sys, "executable", "no-such-python", "cannot be started"),
        (sys, "frozen", True, "frozen"),
        (sources, "FINGERPRINT", None, "frozen"),
        (os, "environ", {"EPIFRAME_IS_COMPILING": "1"}, "itself started"),
    ],
)
def test_no_interpreter_to_compile_in(folder, monkeypatch, owner, name, value, reason):
    value = dict(os.environ) | value if name == "environ" else value
    monkeypatch.setattr(owner, name, value, raising=False)
    assert_falls_back(folder, reason)


def test_sources_that_cannot_be_read_have_no_fingerprint(monkeypatch, tmp_path):
    monkeypatch.setattr(sources.resources, "files", lambda _: tmp_path)
    assert sources._fingerprint() is None


def test_a_failure_is_not_repeated_when_warnings_are_errors(monkeypatch):
    monkeypatch.setattr(sys, "executable", None)
    with pytest.raises(RuntimeWarning):
        entry.engine(for_heavy_work=True)
    assert run_twice() == []


def test_from_a_zip_file_with_no_stderr(folder, code, tmp_path):
    with zipfile.ZipFile(archive := tmp_path / "library.zip", "w") as zipped:
        for path in (ROOT / "epiframe").rglob("*.py"):
            zipped.write(path, path.relative_to(ROOT))
    program = f"""
        import sys
        sys.path.insert(0, {str(archive)!r})
        import epiframe as ef
        from epiframe.engine import entry
        from epiframe.engine.native import child
        child._PROGRAM, sys.stderr = {stand_in(code, tmp_path)!r} + child._PROGRAM, None
        ef.Experiment(ef.models.SIR()).run(9)
        print("library.zip" in ef.__file__, entry.engine().is_compiled)
    """
    assert python(program).stdout == "True True\n"
    assert cache.read() == code


@pytest.mark.parametrize(
    "damage", [lambda x: b"", lambda x: x[:1000], lambda x: x[:-9] + bytes([x[-9] ^ 1]) + x[-8:]]
)
def test_a_damaged_cache_is_replaced(folder, code, no_processes, damage):
    cache.save(code)
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert cache.read() is None
    assert run_twice() == []
    assert cache.read() == code


def test_another_machines_engine_is_not_taken_under_this_ones_name(folder, code, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(jit, "processor", lambda: ("another", ""))
        cache.save(code)
    (path,) = folder.iterdir()
    path.rename(cache._paths()[0])
    assert cache.read() is None


@pytest.mark.parametrize(
    ("owner", "name", "number"),
    [(os, "mkdir", errno.EACCES), (Path, "open", errno.EACCES), (os, "fsync", errno.ENOSPC)],
)
def test_a_cache_that_cannot_be_written(folder, no_processes, monkeypatch, owner, name, number):
    def refuse(*_, **__):
        refusals.append(name)
        assert len(refusals) < 9, "It would go on for ever, as tempfile does on Windows."
        raise OSError(number, os.strerror(number))

    refusals = []
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, refuse)
        (message,) = run_twice()
    assert "EPIFRAME_CACHE_DIR" in message
    assert entry.engine().is_compiled
    assert not list(folder.glob("*"))


def test_a_read_only_install_on_windows_does_not_hang(code, tmp_path, monkeypatch):
    """There a folder seems writable, so `tempfile` takes each refusal for a clash of names."""
    install, personal, refusals = tmp_path / "install", tmp_path / "personal", []
    install.mkdir()

    def refusing_in_install(original):
        def act(path, *arguments, **options):
            if install in Path(path).parents:
                refusals.append(path)
                raise (PermissionError if len(refusals) < 9 else AssertionError)
            return original(path, *arguments, **options)

        return act

    monkeypatch.setattr(cache, "_folders", lambda: [install, personal])
    monkeypatch.setattr("tempfile._os", type(os)("nt"))
    vars(sys.modules["tempfile"]._os).update(vars(os), name="nt")
    for owner, name in [(Path, "open"), (sys.modules["tempfile"]._os, "mkdir")]:
        monkeypatch.setattr(owner, name, refusing_in_install(getattr(owner, name)))
    cache.save(code)
    assert cache.read() == code
    assert not list(install.iterdir())


def test_two_that_finish_compiling_at_once(folder, code, monkeypatch):
    together, fsync = threading.Barrier(2), os.fsync
    monkeypatch.setattr(atomic.os, "fsync", lambda file: (together.wait(), fsync(file)))
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(cache.save, [code] * 2))
    assert cache.read() == code
    assert len(list(folder.iterdir())) == 1
