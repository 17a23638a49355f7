"""Runs the examples and the README's model, and puts their figures in docs/gallery."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

if __name__ == "__main__":
    readme = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[
        0
    ]
    programs = [[str(path)] for path in sorted((ROOT / "examples").glob("*.py"))]
    programs.append(["-c", readme.rstrip() + ".figure.savefig('figures/readme.png')"])
    with tempfile.TemporaryDirectory() as folder:
        for program in programs:
            subprocess.run([sys.executable, *program], cwd=folder, check=True)
        shutil.copytree(Path(folder) / "figures", ROOT / "docs" / "gallery", dirs_exist_ok=True)
