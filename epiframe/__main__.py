"""Lets `python -m epiframe` stand for the `epiframe` command."""

import sys

from epiframe.cli import main

sys.exit(main())
