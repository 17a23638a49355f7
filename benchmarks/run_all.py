"""Runs every benchmark, each in a process of its own. Nothing else should be running."""

import os
import subprocess
import sys
from pathlib import Path

ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}

if __name__ == "__main__":
    for name in (
        "workloads",
        "startup",
        "scaling",
        "regions",
        "stiff_groups",
        "fitting",
        "step_sizes",
        "explorer",
        "filter_bias",
    ):
        script = Path(__file__).with_name(f"{name}.py")
        subprocess.run([sys.executable, script], env=os.environ | ONE_THREAD, check=True)
