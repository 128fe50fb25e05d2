"""Write a report as a Word document, with real tables, captions and footnotes."""

import base64
import io
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count, groupby
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import docx
import numpy as np
from docx.enum.section import WD_ORIENT
from docx.enum.text import WD_TAB_ALIGNMENT, WD_TAB_LEADER
from docx.oxml import parse_xml
from docx.oxml.ns import nsdecls, qn
from docx.shared import Inches, Pt, RGBColor

from ppl_mix.report.parts import (
    OF_THE_MODEL,
    Document,
    Picture,
    Table,
    parts_of,
    printable,
    verdict,
)

_PAGE, _MARGIN = (11.69, 8.27), 0.7  # inches: A4 on its side
_WIDTH, _LETTER, _PADDING = _PAGE[0] - 2 * _MARGIN, 0.068, 0.12
_BLANK, _LONG = "_" * 30, 18  # a line to write on; the rows of a page
_LONGEST_LISTING = 50  # rows
_TWIPS = 1440  # to the inch
_RULE = '<w:{} w:val="single" w:sz="{}" w:space="0" w:color="{}"/>'
_STYLE = f"""
<w:style {nsdecls("w")} w:type="table" w:styleId="StudyTable"><w:name w:val="Study Table"/>
<w:pPr><w:spacing w:before="20" w:after="20" w:line="240" w:lineRule="auto"/></w:pPr>
<w:rPr><w:sz w:val="17"/></w:rPr>
<w:tblPr><w:tblBorders>{_RULE.format("top", 8, "000000")}{_RULE.format("bottom", 8, "000000")}
{_RULE.format("insideH", 2, "BBBBBB")}</w:tblBorders>
<w:tblCellMar><w:left w:w="70" w:type="dxa"/><w:right w:w="70"
w:type="dxa"/></w:tblCellMar></w:tblPr>
</w:style>"""


def _row(cells: Sequence[object], names: int, heading: bool, size: str) -> str:
    """Write a row's XML. Through python-docx's cells, a long table would take minutes."""
    repeat, keep, bold = ("<w:tblHeader/>", "<w:keepNext/>", "<w:b/>") if heading else ("", "", "")
    parts = [f"<w:tr><w:trPr><w:cantSplit/>{repeat}</w:trPr>"]
    for k, cell in enumerate(cells):
        lines = escape(printable(cell)).replace("\n", '</w:t><w:br/><w:t xml:space="preserve">')
        align = '<w:jc w:val="right"/>' if k >= names else ""
        parts.append(
            f"<w:tc><w:p><w:pPr>{keep}{align}</w:pPr><w:r><w:rPr>{bold}{size}</w:rPr>"
            f'<w:t xml:space="preserve">{lines}</w:t></w:r></w:p></w:tc>'
        )
    return "".join(parts) + "</w:tr>"


def _wanted(table: Table) -> np.ndarray:
    """Return the inches at which no line of a column would wrap."""
    return 0.85 * _LETTER * np.minimum(table.widths(), 70) + _PADDING


def _widths(table: Table) -> tuple[np.ndarray, float]:
    """Give each column room for its longest word, and share out the rest. Also scale the type."""
    words = [
        max(len(word) for cell in [name, *column.unique()] for word in ["", *str(cell).split()])
        for name, column in table.cells.items()
    ]
    least = _LETTER * np.minimum(words, 40) + _PADDING
    wanted = np.maximum(_wanted(table), least)
    if least.sum() > _WIDTH:
        return least * _WIDTH / least.sum(), float(0.95 * _WIDTH / least.sum())
    if wanted.sum() <= _WIDTH:
        return wanted * _WIDTH / wanted.sum(), 1.0
    return least + (wanted - least) * (_WIDTH - least.sum()) / (wanted - least).sum(), 1.0


def _for_paper(table: Table) -> Table:
    """Cut a long listing of the model's short, and lighten a table that is too wide."""
    cells, names = table.cells, table.names
    if table.part == OF_THE_MODEL and len(cells) > _LONGEST_LISTING:
        note = f"Only {_LONG} rows are printed here. The report's workbook has {len(cells)}."
        return replace(table, cells=cells[:_LONG], note=f"{note} {table.note}".strip())
    if len(cells) <= _LONG or _wanted(table).sum() <= _WIDTH:
        return table
    constant = [name for name in cells.columns[:names] if cells[name].nunique() == 1]
    said = "".join(f". {name}: {cells[name].iloc[0]}" for name in constant)
    cells = cells.drop(columns=constant)
    return replace(table, title=table.title + said, cells=cells, names=names - len(constant))


def _table_xml(table: Table) -> str:
    # Where the page has room, a cell's lines go side by side, which halves a long table.
    flat = replace(table, cells=table.cells.map(lambda x: str(x).replace("\n", ";  ")))
    table = flat if len(table.cells) > _LONG and _wanted(flat).sum() <= _WIDTH else table
    widths, scale = _widths(table)
    grid = "".join(f'<w:gridCol w:w="{int(x * _TWIPS)}"/>' for x in widths)
    size = f'<w:sz w:val="{max(int(17 * scale), 8)}"/>' if scale < 1.0 else ""
    rows = [_row(list(table.cells), table.names, True, size)]
    rows += [_row(row, table.names, False, size) for row in table.cells.to_numpy()]
    return (
        f'<w:tbl {nsdecls("w")}><w:tblPr><w:tblStyle w:val="StudyTable"/><w:tblW w:w="5000" '
        f'w:type="pct"/><w:tblLayout w:type="fixed"/></w:tblPr><w:tblGrid>{grid}</w:tblGrid>'
        f"{''.join(rows)}</w:tbl>"
    )


def _add_field(paragraph: Any, code: str) -> None:
    """Add a number that the word processor works out, such as that of the page."""
    xml = f'<w:fldSimple {nsdecls("w")} w:instr="{code}"><w:r><w:t/></w:r></w:fldSimple>'
    paragraph._p.append(parse_xml(xml))  # noqa: SLF001


class _Writer:
    """A document that numbers its tables and figures as they are added."""

    def __init__(self) -> None:
        self.file: Any = docx.Document()
        self.tables: Iterator[int] = count(1)
        self.figures: Iterator[int] = count(1)
        self.headings: list[str] = []
        page = self.file.sections[0]
        page.orientation = WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = map(Inches, _PAGE)
        page.left_margin = page.right_margin = Inches(_MARGIN)
        page.top_margin = page.bottom_margin = Inches(_MARGIN)
        self.file.styles.element.append(parse_xml(_STYLE))
        self.file.styles["Normal"].font.name = "Calibri"
        caption = self.file.styles["Caption"]
        caption.font.size, caption.font.color.rgb = Pt(10), RGBColor(0, 0, 0)
        self.file.core_properties.author = self.file.core_properties.comments = ""

    def say(self, text: object, style: str | None = None) -> Any:
        return self.file.add_paragraph(printable(text), style)

    def note(self, text: str) -> None:
        self.file.add_paragraph().add_run(printable(text)).font.size = Pt(8.5)

    def heading(self, text: str, on_a_new_page: bool = False) -> None:
        """Add a heading, with the bookmark by which the contents find its page."""
        paragraph, number = self.say(text, "Heading 1"), len(self.headings)
        paragraph.paragraph_format.page_break_before = on_a_new_page
        for mark in (f'Start w:name="part{number}"', "End"):
            xml = f'<w:bookmark{mark} {nsdecls("w")} w:id="{number}"/>'
            paragraph._p.append(parse_xml(xml))  # noqa: SLF001
        self.headings.append(text)

    def contents(self, before: Any) -> None:
        """List the headings and their pages, before a paragraph."""
        before.insert_paragraph_before("Contents", "Heading 2")
        for number, text in enumerate(self.headings):
            line = before.insert_paragraph_before(f"{printable(text)}\t")
            look = line.paragraph_format
            look.tab_stops.add_tab_stop(Inches(6.5), WD_TAB_ALIGNMENT.RIGHT, WD_TAB_LEADER.DOTS)
            look.space_after = Pt(1)
            _add_field(line, f"PAGEREF part{number} \\h")
        # Word fills in those pages only if it is asked to, as it opens the file.
        asked = parse_xml(f'<w:updateFields {nsdecls("w")} w:val="true"/>')
        self.file.settings.element.find(qn("w:compat")).addprevious(asked)

    def footer(self, title: str) -> None:
        """Number the pages."""
        line = self.file.sections[0].footer.paragraphs[0]
        line.add_run(f"{printable(title)}. Page ")
        _add_field(line, "PAGE")
        line.add_run(" of ")
        _add_field(line, "NUMPAGES")

    def pictures(self, pictures: Sequence[Picture]) -> None:
        """Add figures, the narrow ones two abreast with a caption for each."""
        for wide, run in groupby(pictures, lambda picture: picture.wide):
            alike, abreast = list(run), 1 if wide else 2
            for row in (alike[k : k + abreast] for k in range(0, len(alike), abreast)):
                (line := self.file.add_paragraph()).paragraph_format.keep_with_next = True
                for each in row:
                    image = io.BytesIO(base64.b64decode(each.source.partition(",")[2]))
                    line.add_run().add_picture(image, width=Inches(8.2 if wide else 4.4))
                sides = [" (left)", " (right)"] if len(row) == 2 else [""]
                for each, side in zip(row, sides, strict=True):
                    is_shared = each is not row[-1] and each.caption == row[-1].caption
                    words = "" if is_shared else f" {each.caption}"
                    text = f"Figure {next(self.figures)}{side}. {each.title}.{words}"
                    look = self.say(text, "Caption").paragraph_format
                    look.keep_with_next, look.space_after = each is not row[-1], Pt(2)

    def table(self, table: Table) -> None:
        table = _for_paper(table)
        caption = self.say(f"Table {next(self.tables)}. {table.title}", "Caption")
        caption.paragraph_format.keep_with_next = True
        if table.cells.shape[1]:
            caption._p.addnext(parse_xml(_table_xml(table)))  # noqa: SLF001
        self.note(table.note)
        self.pictures(table.pictures)

    def parts(self, parts: dict[str, list[Table]], lead: str, on_new_pages: bool) -> None:
        for name, tables in parts.items():
            if name:
                self.heading(f"{lead}: {name}" if lead else name, on_new_pages)
            for table in tables:
                self.table(table)

    def entry(self, entry: dict[str, Any]) -> None:
        section = entry["section"]
        if entry["name"] or section.front:
            self.heading(entry["name"] or "Summary", bool(section.front))
        self.say(section.answer)
        if entry["state"]:
            self.say("").add_run(verdict(entry["state"])).bold = True
        body = parts_of(section)[0]
        if section.front:  # whose results come before the remarks on them
            self.parts(body, entry["name"], False)
            if entry["warnings"] or section.remarks:
                self.heading(f"{entry['name']}: Warnings and remarks".removeprefix(": "))
        for message in entry["warnings"]:
            self.say(message, "List Bullet")
        for text in [*(f"{lead}: {x}" for lead, x in section.names.items()), *section.remarks]:
            self.say(text)
        self.parts({} if section.front else body, entry["name"], False)
        self.pictures(section.pictures)
        if entry["state"]:
            self.note(entry["facts"])


def write(document: Document, path: Path) -> None:
    """Write the document."""
    writer = _Writer()
    writer.say(document.title, "Title")
    for name, text in document.front.items():
        writer.say(f"{name}: {text}").paragraph_format.space_after = Pt(1)
    first = writer.say("")
    for role in ("Prepared by", "Approved by") if document.front else ():
        writer.say(f"\n{role}: {_BLANK}    Signature: {_BLANK}    Date: {_BLANK[:16]}")
    for name, why in document.failures.items():
        writer.say(f"{name} could not be fitted: {why}", "List Bullet")
    for entry in document.entries:
        writer.entry(entry)
    writer.heading("Methods")
    for text in [*document.methods, *document.prefaces, *document.notes]:
        writer.say(text)
    for entry in document.entries:
        writer.parts(parts_of(entry["section"])[1], entry["name"], True)
    if document.front:
        writer.contents(first)
    writer.footer(document.title)
    writer.file.save(str(path))
