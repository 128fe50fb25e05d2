"""Saved fits."""

import datetime
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import ppl_mix
from ppl_mix import InputError
from ppl_mix.families import family_named
from tests.support import SHORT_RUN, example_fit, logit_model, logit_trial

FIXTURES = Path(__file__).parents[1] / "fixtures"
TRIAL_TABLES = ["responders", "subjects", "net_responses", "scores", "coupling_network"]


def assert_same_after_saving(result, folder):
    result.save(folder / "fit.nc")
    loaded = ppl_mix.load(folder / "fit.nc")
    assert (repr(loaded), loaded.info, loaded.aic) == (repr(result), result.info, result.aic)
    pd.testing.assert_frame_equal(loaded.summary(), result.summary(), check_exact=True)
    assert list(loaded.datasets) == list(result.datasets)
    for name, group in result.datasets.items():
        xr.testing.assert_identical(loaded.datasets[name], group)
    if "counts" in result.tables:
        pd.testing.assert_frame_equal(loaded.counts, result.counts)
        for name in TRIAL_TABLES:
            pd.testing.assert_frame_equal(getattr(loaded, name)(), getattr(result, name)())
    return loaded


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        *[("trial", method) for method in ("gibbs", "mcem")],
        *[("linear", method) for method in ("gibbs", "em")],
        ("binomial", "mcem"),
        *[("mixture", method) for method in ("da", "em")],
    ],
)
@pytest.mark.warns(maybe="not defined in the InferenceData scheme")  # ArviZ 0
def test_a_loaded_fit_gives_the_same_tables_and_report(tmp_path, kind, method):
    result = example_fit(kind, method)
    loaded = assert_same_after_saving(result, tmp_path)
    for name, each in [("a.html", result), ("b.html", loaded)]:
        ppl_mix.write_report(each, tmp_path / name)
    assert (tmp_path / "a.html").read_text() == (tmp_path / "b.html").read_text()
    opened = az.from_netcdf(tmp_path / "fit.nc")
    if "posterior" in result.datasets:
        assert len(az.summary(opened)) >= len(result.summary())
    if kind == "linear":
        new = pd.DataFrame({"x": [0.5], "kind": ["b"], "g": [3]})
        assert loaded.predict(new).item() == result.predict(new).item()


@pytest.mark.warns("This one fit pools", maybe=SHORT_RUN)
@pytest.mark.warns(maybe="Mismatched null-like")  # a missing text comes back as NaN, not None
def test_labels_keep_their_types(tmp_path):
    counts = logit_trial(12, 2, 1)
    number = pd.factorize(counts["subject"])[0]
    counts = counts.assign(
        subject=[k if k % 2 else f"0{k}/\u03b3" for k in number.tolist()],
        subset=pd.Categorical(counts["subset"], ["IFNg", "CD154"], ordered=True),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(number, "D"),
        born=datetime.date(1990, 1, 1),
        dose=pd.array([None, *number[1:]], "Int64"),
        note=[None, *["a/b"] * (len(number) - 1)],
    )
    assert_same_after_saving(ppl_mix.fit(logit_model(counts), seed=1, draws=50), tmp_path)


@pytest.mark.warns(maybe=SHORT_RUN)
def test_a_graphs_fit_with_a_slash_in_a_name(tmp_path):
    with pm.Model(coords={"day/visit": pd.date_range("2020-01-01", periods=2)}) as graph:
        pm.Normal("y", pm.Normal("level", dims="day/visit"), observed=[0.5, 1.0])
    assert_same_after_saving(ppl_mix.fit(graph, "mh", seed=1, draws=20, tune=20), tmp_path)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.nc")), ids=lambda path: path.name)
@pytest.mark.everywhere
def test_the_files_of_earlier_releases_open_whole(path, tmp_path):
    loaded, expected = ppl_mix.load(path), pd.read_csv(path.with_suffix(".csv"))
    table = (
        loaded.responders()
        if "prob" in expected
        else loaded.net_responses()
        if "observed" in expected
        else loaded.group_effects()
    )
    pd.testing.assert_frame_equal(table, expected, check_dtype=False)
    ppl_mix.write_report(loaded, tmp_path / "report.html")
    assert "<figure" in (tmp_path / "report.html").read_text()


@pytest.mark.proof
def test_a_saved_fit_does_not_depend_on_todays_defaults(tmp_path, monkeypatch):
    result = example_fit("trial")
    result.save(tmp_path / "fit.nc")
    expected = result.net_responses(), result.subject_log_likelihood().log_likelihood["count"]
    for name in (
        "model.declare_priors",
        "model.choose_options",
        "coding.set_aside",
        "coding.Terms",
        "spec._default_tau",
    ):
        monkeypatch.setattr(f"ppl_mix.responder.{name}", None)
    loaded = ppl_mix.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.net_responses(), expected[0])
    np.testing.assert_array_equal(
        loaded.subject_log_likelihood().log_likelihood["count"], expected[1]
    )


def test_a_file_cannot_name_a_module_to_import():
    with pytest.raises(InputError, match="no model family"):
        family_named("cli.main")


def test_a_failed_or_unasked_write_leaves_the_old_file(tmp_path, monkeypatch):
    result, path = example_fit("linear", "em"), tmp_path / "fit.nc"
    path.write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        result.save(path)

    def half_written(_):
        raise OSError(28, "disk full")

    monkeypatch.setattr("os.fsync", half_written)
    with pytest.raises(OSError, match="disk full"):
        result.save(path, overwrite=True)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["mine"]


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    example_fit("linear", "em").save(path := tmp_path / "fit.nc")
    whole = path.read_bytes()
    flipped = [bytearray(whole) for _ in range(20)]
    for content, place in zip(flipped, np.linspace(0, len(whole) - 1, 20, dtype=int), strict=True):
        content[place] ^= 1
    for content in [b"", b"subject,subset", whole[: len(whole) // 2], *flipped]:
        path.write_bytes(content)
        with pytest.raises(InputError, match="damaged"):
            ppl_mix.load(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file.attrs["ppl_mix_format_version"] = 99
    with pytest.raises(InputError, match=r"format version 99.*upgrade"):
        ppl_mix.load(path)
    xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(InputError, match="not a fit"):
        ppl_mix.load(path)
