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
    parser.addoption("--half", type=int, choices=[0, 1], help="run every second long test only")


def pytest_collection_modifyitems(config, items):
    if (half := config.getoption("--half")) is not None:
        others = [item for item in items if item.get_closest_marker("long")][1 - half :: 2]
        config.hook.pytest_deselected(items=others)
        items[:] = [item for item in items if item not in others]
