"""Settings for the whole suite."""

import os
import sys

import hypothesis  # noqa: F401

# The tests run in a process for each core, and threads within those only get in each other's way.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Recent versions of hypothesis also draw constants from whichever of our modules are loaded. Its
# examples would then depend on how the tests are shared among processes, and not on the seed alone.
providers = sys.modules.get("hypothesis.internal.conjecture.providers")
if hasattr(providers, "_get_local_constants") and hasattr(providers, "_local_constants"):
    providers._get_local_constants = lambda: providers._local_constants


def pytest_configure(config):
    # Many tests put the same yearly returns through every model, and the model of mortality rightly
    # warns that they are midpoints. models/test_returns_by_period.py tests that warning.
    config.addinivalue_line("filterwarnings", "ignore:The returns have only the times")
