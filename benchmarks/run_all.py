"""Runs the timed benchmarks, each in a process of its own. Nothing else should be running.

    python benchmarks/run_all.py [FOLDER]

With the folder that measles.py takes, it also times the particle filter.
"""

import os
import subprocess
import sys
from pathlib import Path

ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
SCRIPTS = ["workloads", "regions", "school_posterior", "startup", "scaling", "stiff_groups"]
SCRIPTS += ["fitting", "posteriors", "step_sizes", "explorer", "filter_bias"]

if __name__ == "__main__":
    commands = [[name] for name in SCRIPTS] + [["filter_speed", x] for x in sys.argv[1:]]
    for name, *arguments in commands:
        script = Path(__file__).with_name(f"{name}.py")
        subprocess.run(
            [sys.executable, script, *arguments], env=os.environ | ONE_THREAD, check=True
        )
