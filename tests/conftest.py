import hashlib
from pathlib import Path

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
    parser.addoption("--share", type=Path, help="a folder in which runs claim the long tests")
    parser.addoption("--backwards", action="store_true", help="start from the last file")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--backwards"):
        items.sort(key=lambda item: item.path, reverse=True)


def pytest_runtest_setup(item):
    if (folder := item.config.getoption("--share")) and item.get_closest_marker("long"):
        try:
            (folder / hashlib.sha256(item.nodeid.encode()).hexdigest()).mkdir(parents=True)
        except FileExistsError:
            pytest.skip("the run that shares the long tests has this one")
