"""The manual's session in R, through reticulate."""

import pytest

from tests.manual import R_PAGE, assert_as_shown
from tests.support import require_program


@pytest.mark.proof
def test_the_session_runs_in_a_real_r_and_prints_what_is_shown(tmp_path, monkeypatch):
    require_program("Rscript", "PPL_MIX_REQUIRE_R")
    monkeypatch.chdir(tmp_path)
    assert_as_shown(R_PAGE)
