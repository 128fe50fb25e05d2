import gc
import os
import re
import warnings
from contextlib import contextmanager
from pathlib import Path

# The tests already run side by side, and threaded linear algebra would make them fight for cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytensor
import pytest

# Compiling makes millions of objects that stay, and the collector would search them over and over.
gc.set_threshold(100_000, 20, 20)

_USUAL_MODE = pytensor.config.mode
# .ci/run gives these to the newest dependencies, and the rest to the oldest. The halves take about
# as long, and most graphs and kernels are compiled under only one of them.
_UNDER_THE_NEWEST = {
    "jobs",
    "responder",
    "study",
    "trial",
    "trial_table",
    "test_packaging.py",
    "test_with_r.py",
}


@pytest.fixture(autouse=True)
def _interpreted_graphs():
    """Most graphs here are evaluated a few times: compiling them would take most of the run."""
    pytensor.config.mode = "FAST_COMPILE"


@pytest.fixture
def compiled_graphs(_interpreted_graphs):
    pytensor.config.mode = _USUAL_MODE


def pytest_addoption(parser):
    parser.addoption("--proofs", action="store_true", help="also run the tests marked proof")
    parser.addoption("--part", choices=["oldest", "newest"], help="the half of .ci/run to run")


def _is_wanted(item, config):
    if item.get_closest_marker("proof") and not config.getoption("--proofs"):
        return False
    top, part = item.path.relative_to(Path(__file__).parent).parts[0], config.getoption("--part")
    if part is None or top == "data" or item.get_closest_marker("everywhere"):
        return True
    return (top in _UNDER_THE_NEWEST) == (part == "newest")


def pytest_collection_modifyitems(config, items):
    config.hook.pytest_deselected(items=[x for x in items if not _is_wanted(x, config)])
    items[:] = [item for item in items if _is_wanted(item, config)]


@contextmanager
def _only_declared_warnings(item, required):
    """Fail on any warning that the test's `warns` mark does not declare, or if one is missing."""
    marks = list(item.iter_markers("warns"))
    expected = [pattern for mark in marks for pattern in mark.args]
    allowed = [*expected, *(mark.kwargs["maybe"] for mark in marks if "maybe" in mark.kwargs)]
    # They are recorded and not raised, since `fit_by` would take an error for a failed group.
    with warnings.catch_warnings(record=True) as caught:
        yield
    said = [f"{each.category.__name__}: {each.message}" for each in caught]
    if stray := [text for text in said if not any(re.search(x, text) for x in allowed)]:
        pytest.fail("Unexpected warnings:\n" + "\n".join(dict.fromkeys(stray)), pytrace=False)
    if required and (absent := [x for x in expected if not any(re.search(x, y) for y in said)]):
        pytest.fail(f"No warning matched {absent}.", pytrace=False)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup(item):
    with _only_declared_warnings(item, required=False):
        return (yield)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    with _only_declared_warnings(item, required=True):
        return (yield)
