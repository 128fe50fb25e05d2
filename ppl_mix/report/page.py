"""Put the sections of one fit or of many on a page."""

import os
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from ppl_mix.constants import DETAILED_GROUPS, FDR
from ppl_mix.data.labels import group_name
from ppl_mix.data.writing import check_free, replacing
from ppl_mix.errors import InputError, check_count, check_fdr
from ppl_mix.families import family_named
from ppl_mix.report import estimates
from ppl_mix.report.parts import Choices
from ppl_mix.results.fit import Fit, load
from ppl_mix.results.group_fits import GroupFits


def entry_of(fit: Fit, choices: Choices) -> dict[str, Any]:
    """Make all that the page shows of one fit."""
    section = family_named(fit.family_name).section(fit, choices)
    calls = "counts" in fit.tables
    if not calls and (choices.arm is not None or choices.truth is not None):
        raise InputError("arm and truth are for the fits of responder models.")
    if choices.detailed:
        section.pictures += estimates.path_pictures(fit)
        section.tables.append(estimates.parameter_table(fit, folded=calls))
    return {
        "section": section,
        "detailed": choices.detailed,
        "state": "bad" if not fit.converged else "care" if fit.warnings else "good",
        "warnings": fit.warnings,
        "facts": estimates.run_facts(fit),
        "model": fit.info["model"],
        "methods": f"{section.methods} {estimates.method_sentence(fit)}",
    }


def entry_of_file(path: Path, choices: Choices) -> dict[str, Any]:
    """Make the entry of a saved fit, which a process can do without importing PyMC."""
    return entry_of(load(path), choices)


def write_report(
    fits: Fit | GroupFits,
    path: str | os.PathLike[str],
    *,
    fdr: float = FDR,
    arm: str | None = None,
    truth: str | None = None,
    title: str | None = None,
    notes: Sequence[str] = (),
    detailed: int = DETAILED_GROUPS,
    overwrite: bool = False,
) -> None:
    """Write a report as one HTML page, which needs no network to be read.

    The page gives the answer first, and then figures, diagnostics and a paragraph on the methods.

    Parameters
    ----------
    fits : Fit or GroupFits
        Of any model.
    path : str or path
        The file to write.
    fdr : float
        The false discovery rate of a responder model's calls.
    arm : str, optional
        A subject-level column by which to split its tables and figures.
    truth : str, optional
        A column of 0 and 1, by subject or by subject and subset, for ROC and FDR curves.
    title : str, optional
        The page's heading.
    notes : list of str
        Lines on the data, to follow the methods.
    detailed : int
        How many groups get tables and figures. All have a row in the overview.
    overwrite : bool
        Whether to replace an existing file.

    Returns
    -------
    None
        The page is written to `path`.

    Examples
    --------
    >>> from pathlib import Path
    >>> import ppl_mix
    >>> model = ppl_mix.FiniteMixture([0.9, 1.0, 1.2, 4.8, 5.0, 5.1], components=2)
    >>> fit = ppl_mix.fit(model, "em", seed=1)
    >>> ppl_mix.write_report(fit, "report.html", title="Two clusters")
    >>> "<h1>Two clusters</h1>" in Path("report.html").read_text("utf-8")
    True
    """
    if not isinstance(fits, Fit | GroupFits):
        raise InputError(f"A report needs a Fit or GroupFits, not {type(fits).__name__}.")
    check_fdr(fdr)
    detailed = check_count("detailed", detailed, 0)
    check_free([Path(path)], overwrite)
    groups = GroupFits([], 0, members={(): fits}) if isinstance(fits, Fit) else fits
    entries = [
        entry_of(fit, Choices(fdr, arm, truth, k < detailed))
        for k, fit in enumerate(groups.values())
    ]
    write_page(groups, entries, path, title, notes, overwrite)


def write_page(
    groups: GroupFits,
    entries: list[dict[str, Any]],
    path: str | os.PathLike[str],
    title: str | None,
    notes: Sequence[str],
    overwrite: bool = False,
) -> None:
    """Lay out the groups' entries, and write the page."""
    entries = [
        entry | {"key": key, "name": group_name(groups.by, key)}
        for key, entry in zip(groups, entries, strict=True)
    ]
    sections = [entry["section"] for entry in entries]
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    page = environment.from_string(files("ppl_mix.report").joinpath("page.html").read_text("utf-8"))
    text = page.render(
        title=title or (sections[0].title if sections else "Model fit"),
        entries=entries,
        prefaces=list(dict.fromkeys(each.preface for each in sections if each.preface)),
        by=groups.by,
        failures={group_name(groups.by, key): why for key, why in groups.failures.items()},
        columns=list(dict.fromkeys(name for x in entries for name in x["section"].headline)),
        methods=list(dict.fromkeys(entry["methods"] for entry in entries)),
        notes=notes,
    )
    with replacing(path, overwrite) as partial:
        partial.write_text(text, "utf-8", errors="replace")
