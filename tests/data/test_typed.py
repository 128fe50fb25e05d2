"""The files of R and SAS, and DataFrames with factors and missing values."""

import gzip
import sys

import numpy as np
import pandas as pd
import pytest

import ppl_mix
from ppl_mix import InputError, read_counts
from tests.support import ROOT, grouped_table

FOLDER = ROOT / "tests" / "fixtures" / "formats"
R_FILES = ["counts.rds", "tibble_xz.rds", "ascii.rds", "counts.RData"]
SAS_FILES = ["counts.sas7bdat", "counts_5.xpt", "counts_8.xpt"]


@pytest.mark.parametrize("name", R_FILES + SAS_FILES)
def test_each_format_gives_the_counts_that_were_saved(name):
    counts = read_counts(FOLDER / name)
    assert counts[["subject", "stimulated", "count", "total", "visit"]].values.tolist() == [
        ["007", 0, 0, 52000, 28],
        ["007", 1, 41, 48000, 28],
        ["Zoë", 0, 3, 100000, 28],
        ["Zoë", 1, 1040, 15200, 28],
    ]
    np.testing.assert_array_equal(counts["age"], [31.5, 31.5, np.nan, np.nan])
    assert list(counts["arm"].isna()) == [False, False, True, True]


@pytest.mark.parametrize("name", ["counts.rds", "counts.sas7bdat", "counts_5.xpt"])
def test_a_mixed_model_gets_dates_as_dates(name):
    table = ppl_mix.Declaration(formula="count ~ drawn + (1 | ptid)").read(FOLDER / name)
    assert (table["drawn"].iloc[2] - table["drawn"].iloc[0]).days == 30


@pytest.mark.parametrize("name", R_FILES)
def test_factors_keep_their_levels_and_no_code_is_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts = read_counts(FOLDER / name)
    assert list(counts["arm"].cat.categories) == ["vaccine", "placebo"]
    assert counts["fresh"].array.equals(pd.array([True, True, None, None]))
    assert not list(tmp_path.iterdir())


def test_one_of_several_data_frames_must_be_named():
    with pytest.raises(InputError, match=r"'counts', 'arms'. Choose one with --sheet"):
        read_counts(FOLDER / "two.RData")
    assert len(read_counts(FOLDER / "two.RData", sheet="counts")) == 4


@pytest.mark.parametrize(("name", "why"), [("code.rds", "no data frame"), ("endless.rds", "large")])
def test_what_is_no_table_is_refused(name, why):
    with pytest.raises(InputError, match=why):
        read_counts(FOLDER / name)


@pytest.mark.parametrize("name", R_FILES + SAS_FILES)
def test_a_file_that_was_cut_short_is_refused(name, tmp_path):
    raw = (FOLDER / name).read_bytes()
    (tmp_path / name).write_bytes(raw[: len(raw) * 9 // 10 - 1])
    with pytest.raises(InputError, match="damaged"):
        read_counts(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "library"), [("counts.rds", "rdata"), ("counts_5.xpt", "pyreadstat")]
)
def test_a_missing_extra_gives_a_hint_in_one_line(name, library, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=r"^[^\n]*pip install '\.\[formats\]'[^\n]*$"):
        read_counts(FOLDER / name)


def test_a_frame_keeps_its_factors_and_its_whole_numbers():
    frame = pd.DataFrame({"ptid": [7.0, 7.0, 8.0, 8.0], "stim": ["DMSO", "Env"] * 2, "count": 1.0})
    arm = pd.Categorical(["b", "b", None, None], ["b", "a"])
    counts = read_counts(frame.assign(subset="IL2", total=1e5, arm=arm))
    assert list(counts["subject"]) == ["7", "7", "8", "8"]
    assert counts["arm"].array.equals(arm)
    with pytest.raises(InputError, match="row 1: the stimulation is missing"):
        read_counts(
            frame.assign(subset="x", total=9, stim=pd.Categorical(["DMSO", None, "a", "a"]))
        )


def test_the_missing_integers_and_whole_floats_that_come_from_r_are_understood():
    table = grouped_table().assign(k=np.int32([-(2**31), *range(95)]))
    with pytest.warns(ppl_mix.FitWarning, match="Dropped 1 of 96 rows .* 'k'"):
        model = ppl_mix.MixedModel("y ~ k + (1 | g)", table)
    fit = ppl_mix.fit(model, "reml", seed=1.0, max_iterations=50.0)
    assert list(np.isnan(fit.predict(table[:2]))) == [True, False]
    assert table["k"].dtype == np.int32


def test_a_workbooks_text_may_have_decimal_commas_unless_it_has_true_numbers(tmp_path):
    declared = ppl_mix.Declaration(formula="y ~ (1 | g)")
    for y, meant in [(["1,5", "2,25"], [1.5, 2.25]), ([1.125, 2.375], [1.125, 2.375])]:
        pd.DataFrame({"g": [1, 2], "y": y, "dose": "0,5"}).to_excel(tmp_path / "a.xlsx")
        assert list(declared.read(tmp_path / "a.xlsx")["y"]) == meant


@pytest.mark.parametrize("name", ["zoned.rds", "grouped.rds", "function.RData"])
def test_what_else_r_saves_with_a_table_does_not_stop_it_being_read(name):
    counts = read_counts(FOLDER / name)
    assert list(counts["count"]) == [3, 41]
    assert name != "zoned.rds" or str(counts["drawn"].iloc[0]).startswith("2021-03-04")


def test_an_r_file_is_read_in_the_encoding_that_it_declares(tmp_path):
    raw = gzip.decompress((FOLDER / "grouped.rds").read_bytes())
    raw = raw.replace(b"\0\0\0\x05UTF-8", b"\0\0\0\x06CP1252")
    # The flags before a text of two bytes say that it is ASCII, or nothing.
    raw = raw.replace(b"\0\x04\0\x09\0\0\0\x02p1", b"\0\0\0\x09\0\0\0\x02\x80\xeb")
    (tmp_path / "windows.rds").write_bytes(raw)
    assert set(read_counts(tmp_path / "windows.rds")["subject"]) == {"\u20acë"}
