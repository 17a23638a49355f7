"""Silencing other libraries touches no other thread, and leaves nothing behind."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import ROOT

from epiframe.quiet import quietly


def test_threads_that_overlap_silence_only_themselves(recwarn):
    filters, entered, may_leave = list(warnings.filters), threading.Event(), threading.Event()

    def work():
        with quietly():
            entered.set()
            may_leave.wait()
            warnings.warn("theirs", stacklevel=1)

    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(work)
        entered.wait()
        warnings.warn("meanwhile", stacklevel=1)
        with quietly():
            may_leave.set()
            other.result()
            warnings.warn("ours", stacklevel=1)
    assert [str(warning.message) for warning in recwarn] == ["meanwhile"]
    assert warnings.filters == filters


def test_a_copy_of_the_filters_that_outlives_it_silences_nothing():
    with quietly():
        copied = list(warnings.filters)
    with pytest.warns(UserWarning, match="heard"):
        warnings.filters.insert(0, copied[0])
        warnings.warn("heard", stacklevel=1)


def test_only_the_command_swaps_the_filters_of_the_process():
    swapping = {
        path.name
        for path in (ROOT / "epiframe").rglob("*.py")
        for line in path.read_text(encoding="utf-8").splitlines()
        if "catch_warnings(" in line and ">>>" not in line
    }
    assert swapping == {"cli.py"}, "Use epiframe.quiet.quietly, which is safe on threads."
