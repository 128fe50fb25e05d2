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
