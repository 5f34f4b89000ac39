"""Settings that keep the tests quick, and apart from the user's own files."""

import atexit
import functools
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

# Nor does anyone read which line of Python each compiled operation came from.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")

# JAX makes many objects that live long, and looking among them for garbage is slow.
gc.set_threshold(50_000, 5, 20)


def in_a_large_frame(function):
    """Call a function with room on Python's stack for all the calls that it will make.

    CPython takes its stack from the system 16 kB at a time, and gives each piece back as soon as
    it is empty. JAX's tracing goes up and down so often that this takes a few percent longer.
    A frame of just over 512 kB gets a piece of 1 MB, whose other half the deeper calls then use.
    """
    return function()


in_a_large_frame.__code__ = in_a_large_frame.__code__.replace(co_stacksize=2**16)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file's tests mostly share compiled code, so they go to one process unless it says how."""
    for item in items:
        if item.get_closest_marker("xdist_group") is None:
            item.add_marker(pytest.mark.xdist_group(item.path.stem))


def pytest_itemcollected(item):
    item.runtest = functools.partial(in_a_large_frame, item.runtest)


def pytest_collection_finish():
    gc.freeze()  # what was imported is never garbage


def pytest_sessionfinish():
    gc.freeze()  # pytest now searches for garbage five times, which would take ten seconds


@pytest.fixture(scope="module", autouse=True)
def short_blocks(request):
    """Most data here would be mostly padding in a block of 4,096 rows, so take a wide psi's size.

    The engine's own tests keep the usual sizes, as does any test in a process of its own.
    """
    from mest.engine import devices

    with pytest.MonkeyPatch.context() as patch:
        if "engine" not in request.path.parts[-3:] or request.path.parent.name == "absorb":
            patch.setattr(devices, "_CPU_BLOCK", (devices._CPU_BLOCK[0], 1024))
        yield


@pytest.fixture
def small_heap():
    """For a test that searches all objects: it need not see the millions that others left."""
    gc.freeze()
    yield
    gc.unfreeze()
