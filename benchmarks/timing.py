"""Timing, and printing the findings."""

import os
import platform
import re
import statistics
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd


def use_one_core():
    """Keep this process, and any it starts, to one core. Call it before importing a peer."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def processor():
    """Name the processor, and the design that LLVM compiles for."""
    from llvmlite import binding

    described = Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else ""
    names = re.findall(r"model name\s*: (.*)", described) or [platform.processor()]
    return f"{names[0]} ({binding.get_host_cpu_name()})"


def race(*contenders, rounds=15, least_seconds=0.03):
    """Time functions in alternation, once they are warm. Return the median seconds of each."""

    def seconds(function, calls):
        began = time.perf_counter()
        for _ in range(calls):
            function()
        return (time.perf_counter() - began) / calls

    for function in contenders:
        function()
    calls = [max(1, int(least_seconds / seconds(function, 1))) for function in contenders]
    laps = [list(map(seconds, contenders, calls)) for _ in range(rounds)]
    return [statistics.median(times) for times in zip(*laps, strict=True)]


def in_new_process(program, **environment):
    """Run a program, and return what it printed."""
    command = [sys.executable, "-c", program]
    settings = {"env": os.environ | environment, "capture_output": True, "text": True}
    return subprocess.run(command, check=True, **settings).stdout


def show(title, rows):
    print(f"\n{title}\n{pd.DataFrame(rows).to_string(index=False, float_format='{:.3g}'.format)}")
