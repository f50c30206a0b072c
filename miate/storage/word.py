"""Tables as a Word document, with a journal's three rules and no other formatting."""

import re
import zipfile
from collections.abc import Sequence
from html import escape
from pathlib import Path

from miate.display.text_table import TextTable

_SCHEMAS = "http://schemas.openxmlformats.org"
_MEDIA = "application/vnd.openxmlformats"
_PARTS = {
    "[Content_Types].xml": (
        f'<Types xmlns="{_SCHEMAS}/package/2006/content-types">'
        f'<Default Extension="rels" ContentType="{_MEDIA}-package.relationships+xml"/>'
        '<Override PartName="/word/document.xml" '
        f'ContentType="{_MEDIA}-officedocument.wordprocessingml.document.main+xml"/></Types>'
    ),
    "_rels/.rels": (
        f'<Relationships xmlns="{_SCHEMAS}/package/2006/relationships">'
        '<Relationship Id="rId1" Target="word/document.xml" '
        f'Type="{_SCHEMAS}/officeDocument/2006/relationships/officeDocument"/></Relationships>'
    ),
}
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_FONT = '<w:rFonts w:ascii="Times New Roman" w:hAnsi="Times New Roman"/>'
# Between the usual margins of a page, in twentieths of a point.
_TEXT_WIDTH = 9000


def write_document(path: Path, tables: Sequence[TextTable]) -> None:
    body = "".join(map(_table, tables))
    document = (
        f'<w:document xmlns:w="{_SCHEMAS}/wordprocessingml/2006/main">'
        f"<w:body>{body}<w:sectPr/></w:body></w:document>"
    )
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in (_PARTS | {"word/document.xml": document}).items():
            archive.writestr(name, f'<?xml version="1.0" encoding="UTF-8"?>{text}')


def _table(table: TextTable) -> str:
    widths = [int(_TEXT_WIDTH * share) for share in table.shares]

    def row(cells: Sequence[str], is_header: bool) -> str:
        rule = f"<w:tcBorders>{_rule('bottom')}</w:tcBorders>" * is_header
        content = "".join(
            f'<w:tc><w:tcPr><w:tcW w:w="{width}" w:type="dxa"/>{rule}</w:tcPr>'
            + _paragraph(text, '<w:jc w:val="right"/>' * (k >= table.labels), is_header)
            + "</w:tc>"
            for k, (text, width) in enumerate(zip(cells, widths, strict=True))
        )
        return (
            f"<w:tr><w:trPr><w:cantSplit/>{'<w:tblHeader/>' * is_header}</w:trPr>{content}</w:tr>"
        )

    grid = "".join(f'<w:gridCol w:w="{width}"/>' for width in widths)
    return "".join(
        [
            _paragraph(table.title, '<w:keepNext/><w:spacing w:before="360" w:after="120"/>', True),
            f'<w:tbl><w:tblPr><w:tblW w:w="{sum(widths)}" w:type="dxa"/>',
            f"<w:tblBorders>{_rule('top')}{_rule('bottom')}</w:tblBorders>",
            '<w:tblCellMar><w:left w:w="50" w:type="dxa"/><w:right w:w="50" w:type="dxa"/>',
            "</w:tblCellMar></w:tblPr>",
            f"<w:tblGrid>{grid}</w:tblGrid>{row(table.header, True)}",
            *(row(cells, False) for cells in table.rows),
            "</w:tbl>",
            _paragraph(" ".join(table.notes), '<w:spacing w:before="80"/>', False),
        ]
    )


def _rule(side: str) -> str:
    return f'<w:{side} w:val="single" w:sz="6" w:color="000000"/>'


def _paragraph(text: str, layout: str, bold: bool) -> str:
    text = escape(_NOT_IN_XML.sub("\N{REPLACEMENT CHARACTER}", text))
    return (
        f"<w:p><w:pPr>{layout}</w:pPr><w:r><w:rPr>{_FONT}{'<w:b/>' * bold}"
        f'<w:sz w:val="18"/></w:rPr><w:t xml:space="preserve">{text}</w:t></w:r></w:p>'
    )
