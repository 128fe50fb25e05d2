"""Put the sections of one fit or of many into a page, a Word document or a workbook."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from ppl_mix.data.labels import group_name
from ppl_mix.data.writing import replacing
from ppl_mix.report import estimates
from ppl_mix.report.diagnosis import diagnosis_table
from ppl_mix.report.parts import OF_THE_MODEL, Document, Section, parts_of
from ppl_mix.results.fit import Fit
from ppl_mix.results.group_fits import GroupFits

SUFFIXES = ".docx", ".xlsx", ".html", ".htm"


def entry(section: Section, fit: Fit | None, detailed: bool) -> dict[str, Any]:
    """Add to a section what every fit has: its state, its estimates and how it was made."""
    found = {"section": section, "detailed": detailed, "methods": section.methods}
    if fit is None:
        return found | {"state": None, "warnings": []}
    warnings = list(fit.warnings)
    if detailed:
        table, misfits = diagnosis_table(fit)
        warnings += misfits
        section.pictures += estimates.path_pictures(fit)
        tables = table, estimates.parameter_table(fit, folded="counts" in fit.tables)
        place: dict[str, Any] = {"part": OF_THE_MODEL, "in_appendix": True} if section.front else {}
        section.tables += [replace(each, **place) for each in tables]
    return found | {
        "state": "bad" if not fit.converged else "care" if warnings else "good",
        "warnings": warnings,
        "facts": estimates.run_facts(fit),
        "model": fit.info["model"],
        "methods": f"{section.methods} {estimates.method_sentence(fit)}",
    }


def _write_page(document: Document, path: Path) -> None:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    page = environment.from_string(files("ppl_mix.report").joinpath("page.html").read_text("utf-8"))
    headlines = (name for each in document.entries for name in each["section"].headline)
    text = page.render(**vars(document), columns=list(dict.fromkeys(headlines)), parts_of=parts_of)
    path.write_text(text, "utf-8", errors="replace")


def _writer(suffix: str) -> Callable[[Document, Path], None]:
    """Choose by the end of a file's name. The libraries for Office are slow to import."""
    if suffix == ".docx":
        from ppl_mix.report import word

        return word.write
    if suffix == ".xlsx":
        from ppl_mix.report import workbook

        return workbook.write
    return _write_page


def write(
    groups: GroupFits,
    entries: dict[tuple, dict[str, Any]],
    path: str | os.PathLike[str],
    title: str | None,
    notes: Sequence[str],
    overwrite: bool = False,
) -> None:
    """Lay out the groups' entries, as the end of the file's name asks. Any other is a page."""
    named: list[dict[str, Any]] = [
        x | {"key": key, "name": group_name(groups.by, key)} for key, x in entries.items()
    ]
    sections = [each["section"] for each in named]
    document = Document(
        title=title or (sections[0].title if sections else "Model fit"),
        entries=named,
        prefaces=list(dict.fromkeys(each.preface for each in sections if each.preface)),
        by=groups.by,
        failures={group_name(groups.by, key): why for key, why in groups.failures.items()},
        methods=list(dict.fromkeys(each["methods"] for each in named)),
        notes=notes,
        front=sections[0].front if sections else {},
    )
    with replacing(path, overwrite) as partial:
        _writer(Path(path).suffix.lower())(document, partial)
