"""The report, as a browser shows it."""

import re
import shutil

import pandas as pd
import pytest

import ppl_mix
from tests.support import example_fit, grouped_table, require_program, run

HOSTILE = "<script>document.title='run'</script> $\\x{ {{ 7*7 }} ../&"
QUIET = ["background-networking", "component-update", "sync", "quic", "gpu"]


@pytest.fixture(scope="module")
def browser():
    require_program("chromium", "PPL_MIX_REQUIRE_BROWSER")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as tool:
        yield tool.chromium.launch(
            executable_path=shutil.which("chromium"), args=[f"--disable-{x}" for x in QUIET]
        )


def opened(browser, path, width=1200):
    page, trouble = browser.new_page(viewport={"width": width, "height": 800}), []
    page.on(
        "request", lambda x: x.url.startswith(("data:", path.as_uri())) or trouble.append(x.url)
    )
    page.on("console", lambda message: trouble.append(message.text))
    page.goto(path.as_uri())
    assert not trouble
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    return page


def test_the_answer_comes_first_and_users_text_stays_text(browser, tmp_path):
    counts = ppl_mix.simulate_trial(30, subsets=3, vaccinees=0.7, seed=1)
    counts["subset"] = counts["subset"].replace({"CD154": HOSTILE, "IL2": "=1+1"})
    counts["subject"] = counts["subject"].replace({"s01": "007", "s02": "-5"})
    counts = counts.assign(antigen=HOSTILE, arm=counts["vaccine"].map({0: "_placebo", 1: HOSTILE}))
    counts.to_csv(path := tmp_path / "trial.csv", index=False)
    out, flags = tmp_path / "out", ["--by", "antigen", "--arm", "arm", "--truth", "truth"]
    assert run("fit", path, "--out", out, "--seed", 1, "--level", "subset", *flags) == 0
    calls = pd.read_csv(out / "responders.csv", dtype={"subject": str})
    assert {"007", "-5"} < set(calls["subject"])
    assert "'=1+1" in set(calls["subset"])
    assert [x.parent for x in tmp_path.rglob("*.nc")] == [out / "fits"]

    page = opened(browser, out / "report.html")
    answer = page.locator(".answer")
    assert f"{calls['responder'].sum()} responses in 90 tests" in answer.inner_text()
    assert answer.bounding_box()["y"] < 800
    assert "1 of 1 fits converged" in page.locator(".verdict").first.inner_text()
    assert HOSTILE in page.locator("h2").first.inner_text()
    assert (page.title(), page.locator("script").count()) == ("Responders in trial.csv", 0)
    assert page.get_by_alt_text("ROC curve").is_visible()
    assert page.locator("figure").count() == 10
    opened(browser, out / "report.html", 400)


def test_a_mixed_model_has_a_report_of_its_own(browser, tmp_path):
    grouped_table().to_parquet(path := tmp_path / "table.parquet")
    flags = ["--formula", "y ~ x + (x | g)", "--method", "em"]
    assert run("fit", path, "--out", tmp_path / "out", *flags) == 0
    page = opened(browser, tmp_path / "out" / "report.html")
    assert "96 rows in 12 groups" in page.locator(".answer").inner_text()
    for title in ["Group effects: x", "Residuals", "The path of EM"]:
        assert page.get_by_alt_text(title).is_visible()


def test_a_fit_that_did_not_converge_says_so_before_its_tables(browser, tmp_path):
    with pytest.warns(ppl_mix.FitWarning):
        result = ppl_mix.fit(ppl_mix.ResponderModel(example_fit("trial").counts), draws=8, seed=1)
    ppl_mix.write_report(result, tmp_path / "report.html")
    page = opened(browser, tmp_path / "report.html")
    assert "Not converged. Do not rely" in page.locator(".verdict").inner_text()
    assert (
        page.locator(".verdict").bounding_box()["y"]
        < page.locator("table").first.bounding_box()["y"]
    )


@pytest.mark.parametrize(
    ("flag", "message"),
    [("--arm", "varies within"), ("--truth", "line 3 .* is neither 0 nor 1")],
)
def test_a_wrong_label_is_refused_before_any_fit(tmp_path, capsys, flag, message):
    example_fit("trial").counts.to_csv(tmp_path / "trial.csv", index=False)
    assert run("fit", tmp_path / "trial.csv", "--out", tmp_path / "out", flag, "total") == 2
    assert re.search(message, capsys.readouterr().err)
    assert not (tmp_path / "out").exists()


def test_a_whole_trial_opens_with_its_rates_and_folds_its_subjects_away(browser, tmp_path):
    counts = ppl_mix.simulate_whole_trial(20, subsets=2, seed=1)
    counts = counts.replace({"Gag": HOSTILE, "day28": HOSTILE, "vaccine": HOSTILE, "s11": HOSTILE})
    counts.to_csv(path := tmp_path / "trial.csv", index=False)
    flags = ["--known-negative", "visit=day0", "--arm", "arm", "--truth", "truth", "--draws", 100]
    assert run("fit", path, "--out", tmp_path / "out", "--seed", 1, *flags) == 0
    page = opened(browser, tmp_path / "out" / "report.html")
    titles = page.locator("summary").all_inner_texts()
    assert titles[:2] == ["Response rates", "Subjects expected and analysed"]
    starts = (
        "Response rates",
        "Comparisons between arms",
        "Negative-control check",
        "Quality",
        "Who",
    )
    rates, differences, check, quality, names = (
        page.locator("details.table").nth(
            next(k for k, x in enumerate(titles) if x.startswith(start))
        )
        for start in starts
    )
    assert rates.bounding_box()["y"] < 800
    assert rates.locator("tbody tr").count() == 8
    assert "Barnard" in differences.inner_text()
    assert "optimistic" in check.inner_text()
    assert HOSTILE in quality.inner_text()
    figure = page.get_by_alt_text("Magnitudes: Env, CD4").first
    assert figure.bounding_box()["y"] < check.bounding_box()["y"]
    assert not names.locator("table").is_visible()
    names.locator("summary").click()
    assert "s01" in names.inner_text() or "s02" in names.inner_text()
    assert page.locator("script").count() == 0
    opened(browser, tmp_path / "out" / "report.html", 400)


@pytest.mark.warns(maybe="Nearly every sample")
def test_a_study_opens_with_the_arms_side_by_side_and_fits_the_screen(browser, tmp_path):
    counts = ppl_mix.simulate_whole_trial(24, subsets=2, seed=1)
    doses = counts["subject"].str[1:].astype(int) % 3 * 40 + 20
    vaccine = doses.astype(str) + " \u00b5g eOD-GT8 60mer + AS01B"
    counts["arm"] = vaccine.where(counts["arm"] == "vaccine", "Placebo")
    plan = {"rule": "fold", "baseline_visit": "day0", "endpoints": {"IFN-g and/or IL-2": "IFNg"}}
    plan["primary"] = {"visit": "day28", "antigen": "Env", "parent": "CD4"}
    ppl_mix.analyse(counts, arm="arm", **plan).write(tmp_path / "study.html")
    page = opened(browser, tmp_path / "study.html", 1200)
    assert re.search(r"against Placebo: \d / 6", page.locator(".answer").inner_text())
    headings = page.locator("table").nth(2).locator("th").all_inner_texts()
    assert [x.split()[0] for x in headings[-4:]] == ["Placebo", "20", "60", "100"]
    page.evaluate("document.querySelectorAll('details').forEach(x => x.open = true)")
    spare = "[...document.querySelectorAll('.scroll')].map(x => x.clientWidth - x.scrollWidth)"
    assert min(page.evaluate(spare)) >= 0
