"""Write a report as a Word document, with real tables, captions and footnotes."""

import base64
import io
from collections.abc import Iterator, Sequence
from itertools import count
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import docx
from docx.enum.section import WD_ORIENT
from docx.oxml import parse_xml
from docx.oxml.ns import nsdecls
from docx.shared import Inches, Pt, RGBColor

from ppl_mix.report.parts import Document, Picture, Table, printable, verdict

_PAGE, _MARGIN = (11.69, 8.27), 0.7  # inches: A4 on its side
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


def _row(cells: Sequence[object], names: int, heading: bool) -> str:
    """Write a row's XML. Through python-docx's cells, a long table would take minutes."""
    parts = [f"<w:tr><w:trPr><w:cantSplit/>{'<w:tblHeader/>' * heading}</w:trPr>"]
    for k, cell in enumerate(cells):
        lines = escape(printable(cell)).replace("\n", '</w:t><w:br/><w:t xml:space="preserve">')
        look = "<w:keepNext/>" * heading + '<w:jc w:val="right"/>' * (k >= names)
        parts.append(
            f"<w:tc><w:p><w:pPr>{look}</w:pPr><w:r>{'<w:rPr><w:b/></w:rPr>' * heading}"
            f'<w:t xml:space="preserve">{lines}</w:t></w:r></w:p></w:tc>'
        )
    return "".join(parts) + "</w:tr>"


def _table_xml(table: Table) -> str:
    widths = [min(max(x, 7), 16) + 3 for x in table.widths()]
    whole = (_PAGE[0] - 2 * _MARGIN) * _TWIPS
    grid = "".join(f'<w:gridCol w:w="{int(whole * x / sum(widths))}"/>' for x in widths)
    rows = [_row(list(table.cells), table.names, True)]
    rows += [_row(row, table.names, False) for row in table.cells.to_numpy()]
    return (
        f'<w:tbl {nsdecls("w")}><w:tblPr><w:tblStyle w:val="StudyTable"/><w:tblW w:w="5000" '
        f'w:type="pct"/></w:tblPr><w:tblGrid>{grid}</w:tblGrid>{"".join(rows)}</w:tbl>'
    )


class _Writer:
    """A document that numbers its tables and figures as they are added."""

    def __init__(self) -> None:
        self.file: Any = docx.Document()
        self.tables: Iterator[int] = count(1)
        self.figures: Iterator[int] = count(1)
        page = self.file.sections[0]
        page.orientation, (page.page_width, page.page_height) = (
            WD_ORIENT.LANDSCAPE,
            map(Inches, _PAGE),
        )
        page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = Inches(
            _MARGIN
        )
        self.file.styles.element.append(parse_xml(_STYLE))
        self.file.styles["Normal"].font.name = "Calibri"
        caption = self.file.styles["Caption"]
        caption.font.size, caption.font.color.rgb = Pt(10), RGBColor(0, 0, 0)
        self.file.core_properties.author = self.file.core_properties.comments = ""

    def say(self, text: object, style: str | None = None) -> Any:
        return self.file.add_paragraph(printable(text), style)

    def note(self, text: str) -> None:
        self.file.add_paragraph().add_run(printable(text)).font.size = Pt(8.5)

    def figure(self, picture: Picture) -> None:
        image = io.BytesIO(base64.b64decode(picture.source.partition(",")[2]))
        self.file.add_picture(image, width=Inches(8.8 if picture.wide else 4.4))
        self.file.paragraphs[-1].paragraph_format.keep_with_next = True
        self.say(f"Figure {next(self.figures)}. {picture.title}. {picture.caption}", "Caption")

    def table(self, table: Table) -> None:
        caption = self.say(f"Table {next(self.tables)}. {table.title}", "Caption")
        caption.paragraph_format.keep_with_next = True
        if table.cells.shape[1]:
            caption._p.addnext(parse_xml(_table_xml(table)))  # noqa: SLF001
        self.note(table.note)
        for picture in table.pictures:
            self.figure(picture)

    def entry(self, entry: dict[str, Any]) -> None:
        section = entry["section"]
        if entry["name"]:
            self.say(entry["name"], "Heading 1")
        self.say(section.answer)
        if entry["state"]:
            self.say("").add_run(verdict(entry["state"])).bold = True
        for message in entry["warnings"]:
            self.say(message, "List Bullet")
        for text in [*(f"{lead}: {x}" for lead, x in section.names.items()), *section.remarks]:
            self.say(text)
        for table in section.tables:
            self.table(table)
        for picture in section.pictures:
            self.figure(picture)
        if entry["state"]:
            self.note(entry["facts"])


def write(document: Document, path: Path) -> None:
    """Write the document."""
    writer = _Writer()
    writer.say(document.title, "Title")
    for text in document.prefaces:
        writer.say(text)
    for name, why in document.failures.items():
        writer.say(f"{name} could not be fitted: {why}", "List Bullet")
    for entry in document.entries:
        writer.entry(entry)
    writer.say("Methods", "Heading 1")
    for text in [*document.methods, *document.notes]:
        writer.say(text)
    writer.file.save(str(path))
