"""Settings that keep the tests quick, and apart from the user's own files."""

import atexit
import gc
import os
import shutil
import tempfile
from importlib.metadata import version

import pytest

# Tests run in several processes, whose thread pools would otherwise fight over the cores.
for name in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS":
    os.environ.setdefault(name, "1")

# The command's compilation cache, which the processes share and which must not be the user's own.
if "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, os.environ["XDG_CACHE_HOME"], ignore_errors=True)

# Most compiled code runs a few times here, so optimising it is wasted. The notebooks, the
# benchmarks and test_four_devices run it optimised, and so does any test with XLA_FLAGS="".
QUICK = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if version("jaxlib").startswith("0.10."):  # XLA stops at a flag that it does not know
    QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK)

# JAX makes many objects that live long, and looking among them for garbage is slow.
gc.set_threshold(50_000, 5, 20)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file's tests mostly share compiled code, so they go to one process unless it says how."""
    for item in items:
        if item.get_closest_marker("xdist_group") is None:
            item.add_marker(pytest.mark.xdist_group(item.path.stem))


def pytest_sessionfinish():
    gc.freeze()  # pytest now searches for garbage five times, which would take ten seconds


@pytest.fixture
def small_heap():
    """For a test that searches all objects: it need not see the millions that others left."""
    gc.freeze()
    yield
    gc.unfreeze()
