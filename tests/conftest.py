import hashlib
import os
import re
import warnings
from contextlib import contextmanager
from pathlib import Path

# The tests already run side by side, and threaded linear algebra would make them fight for cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytensor
import pytest

_USUAL_MODE = pytensor.config.mode


@pytest.fixture(autouse=True)
def _interpreted_graphs():
    """Most graphs here are evaluated a few times: compiling them would take most of the run."""
    pytensor.config.mode = "FAST_COMPILE"


@pytest.fixture
def compiled_graphs(_interpreted_graphs):
    pytensor.config.mode = _USUAL_MODE


def pytest_addoption(parser):
    parser.addoption("--proofs", action="store_true", help="also run the tests marked proof")
    parser.addoption("--share", type=Path, help="a folder in which runs claim their tests")
    parser.addoption("--backwards", action="store_true", help="start from the last file")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--proofs"):
        config.hook.pytest_deselected(items=[x for x in items if x.get_closest_marker("proof")])
        items[:] = [item for item in items if not item.get_closest_marker("proof")]
    if config.getoption("--backwards"):
        items.sort(key=lambda item: item.path, reverse=True)


def _is_taken(item, folder):
    try:
        (folder / hashlib.sha256(item.nodeid.encode()).hexdigest()).mkdir(parents=True)
    except FileExistsError:
        return True
    return False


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
    shared = item.path.parent.name != "data" and not item.get_closest_marker("everywhere")
    if shared and (folder := item.config.getoption("--share")) and _is_taken(item, folder):
        item.add_marker(pytest.mark.skip("the other run has this one"))
    with _only_declared_warnings(item, required=False):
        return (yield)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    with _only_declared_warnings(item, required=True):
        return (yield)
