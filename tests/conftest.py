"""Tests run in several processes, whose thread pools would otherwise fight over the cores."""

import os

for name in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS":
    os.environ.setdefault(name, "1")
