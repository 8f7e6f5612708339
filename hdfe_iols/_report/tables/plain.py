"""The formats maketables lacks: terminal text, Markdown and CSV."""

from __future__ import annotations

import csv
import io
import re
import textwrap
import unicodedata
from collections.abc import Callable, Sequence

from hdfe_iols._report.tables.layout import Layout, Row, spans

_GAP = 3
_NARROWEST_NOTE = 60
_MARKDOWN_MARKS = re.compile(r"[\\`*_\[\]|~^$#@]")
_NUMBER = re.compile(r"[-+]?[\d.]+(e[-+]\d+)?\**")
_GROUPED = re.compile(r"-?\d{1,3}(,\d{3})+(\.\d+)?")


def as_text(layout: Layout, most: int | None = None) -> str:
    """With `most`, models that do not fit in so many characters continue in a panel below."""
    heads = [[" ".join(label.split("\n")) for label in head] for head in layout.heads]
    aligned = [_aligned(list(column)) for column in zip(*_lines(layout.coef), strict=True)][1:]
    labels = [line[0] for line in _lines(layout.coef)]
    blocks = [list(zip(labels, *aligned, strict=True)), _lines(layout.fe), _lines(layout.stats)]
    blocks = [block for block in blocks if block]
    lines = [("", *heads[-1]), *(line for block in blocks for line in block)]
    stub, *widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]

    out, start = [], 0
    while start < len(widths):
        stop = len(widths) if most is None else start + 1
        while stop < len(widths):
            wider = _widened(widths, heads, start, stop + 1)
            if most is not None and stub + sum(wider) + _GAP * len(wider) > most:
                break
            stop += 1
        own = _widened(widths, heads, start, stop)
        panel = [[(line[0], *line[1 + start : 1 + stop]) for line in block] for block in blocks]
        if start:
            out.append("")
        out += _panel([head[start:stop] for head in heads], panel, stub, own)
        start = stop
    width = max(_NARROWEST_NOTE, len(out[0]))
    notes = [line for note in layout.notes.split("\n") for line in _wrapped(note, width)]
    caption = [layout.caption] if layout.caption else []
    return "\n".join([*caption, *out, *notes])


def as_markdown(layout: Layout) -> str:
    # A pipe table has one line of heads, so the levels share it.
    heads = [
        " ".join(filter(None, (labels[-1], ", ".join(filter(None, labels[:-1])))))
        for labels in zip(*layout.heads, strict=True)
    ]
    lines = [["", *map(_markdown, heads)]]
    for name, rows in layout.blocks.items():
        lines += [
            [_markdown(label), *(_markdown(cell, name == "coef") for cell in cells)]
            for label, *cells in _lines(rows)
        ]
    widths = [max(3, *map(_width, column)) for column in zip(*lines, strict=True)]
    # The labels are set flush left, and the models centred.
    rule = [":" + "-" * (widths[0] - 1), *(":" + "-" * (w - 2) + ":" for w in widths[1:])]
    table = [
        "| "
        + " | ".join(_padded(t, w, str.ljust) for t, w in zip(line, widths, strict=True))
        + " |"
        for line in (lines[0], rule, *lines[1:])
    ]
    caption = f"**{_markdown(layout.caption.strip())}**" if layout.caption else ""
    # At the start of a line, these marks would open a list or underline a heading.
    notes = [
        re.sub(r"^(\d*)([-+=]|[.)](?= ))", r"\1\\\2", _markdown(note.strip()))
        for note in layout.notes.split("\n")
    ]
    return "\n\n".join(filter(None, [caption, "\n".join(table), *notes])) + "\n"


def as_csv(layout: Layout) -> str:
    lines = [[_inert(layout.caption)]] if layout.caption else []
    lines += [["", *map(_inert, head)] for head in layout.heads]
    for rows in layout.blocks.values():
        lines += [[_inert(label), *map(_csv_value, cells)] for label, *cells in _lines(rows)]
    lines += [[_inert(note)] for note in layout.notes.split("\n") if note]
    out, size = io.StringIO(), len(layout.heads[-1]) + 1
    csv.writer(out, lineterminator="\n").writerows(
        line + [""] * (size - len(line)) for line in lines
    )
    return out.getvalue()


def _lines(rows: Sequence[Row]) -> list[tuple[str, ...]]:
    return [line for row in rows for line in row.lines()]


def _aligned(cells: list[str]) -> list[str]:
    """Padded so that, once centred, their decimal points line up."""
    parts = [re.fullmatch(r"([^.*)\]]*)(.*)", cell) for cell in cells]
    halves = [(part[1], part[2]) for part in parts if part]
    left, right = (max(map(len, side)) for side in zip(*halves, strict=True))
    return [before.rjust(left) + after.ljust(right) for before, after in halves]


def _widened(widths: list[int], heads: list[list[str]], start: int, stop: int) -> list[int]:
    """The widths of some columns, with room for the labels that span them."""
    own = widths[start:stop]
    for head in reversed(heads):
        for label, first, last in spans(head[start:stop]):
            lack = _width(label) - sum(own[first:last]) - _GAP * (last - first - 1)
            for at in range(first, last):
                own[at] += max(0, -(-lack // (last - first)))
    return own


def _panel(
    heads: list[list[str]], blocks: list[list[tuple[str, ...]]], stub: int, widths: list[int]
) -> list[str]:
    def line(label: str, cells: Sequence[str], sizes: Sequence[int]) -> str:
        centred = (_padded(c, size, str.center) for c, size in zip(cells, sizes, strict=True))
        return (" " * _GAP).join([_padded(label, stub, str.ljust), *centred]).rstrip()

    total = stub + sum(widths) + _GAP * len(widths)
    out = ["=" * total]
    for head in heads:
        runs = list(spans(head))
        sizes = [sum(widths[a:b]) + _GAP * (b - a - 1) for _, a, b in runs]
        out.append(line("", [label for label, _, _ in runs], sizes))
        if any(label and b - a > 1 for label, a, b in runs):
            rules = ["-" * size if run[0] else "" for run, size in zip(runs, sizes, strict=True)]
            out.append(line("", rules, sizes))
    for block in blocks:
        out += ["-" * total, *(line(label, cells, widths) for label, *cells in block)]
    return [*out, "=" * total]


def _wrapped(note: str, width: int) -> list[str]:
    # "p < 0.05" reads badly across two lines.
    tied = re.sub(r"\* p < ", lambda match: match[0].replace(" ", "\0"), note)
    return [line.replace("\0", " ") for line in textwrap.wrap(tied, width, break_on_hyphens=False)]


def _width(text: str) -> int:
    """In terminal cells: accents take none, and East Asian letters two."""
    return sum(
        0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF")
        for c in text
    )


def _padded(text: str, width: int, pad: Callable[[str, int], str]) -> str:
    return pad(text, width + len(text) - _width(text))


def _markdown(text: str, is_number: bool = False) -> str:
    # One run of stars after a number cannot pair with another, so it is left readable.
    if is_number and _NUMBER.fullmatch(text):
        return text
    text = _MARKDOWN_MARKS.sub(r"\\\g<0>", text).replace("&", "&amp;")
    return re.sub(r"<(?! )", "&lt;", text).replace(">", "&gt;").replace("\n", " ")


def _csv_value(cell: str) -> str:
    if _GROUPED.fullmatch(cell):
        return cell.replace(",", "")
    return cell if _NUMBER.fullmatch(cell) else _inert(cell)


def _inert(text: str) -> str:
    """With the apostrophe that stops a spreadsheet from running the text as a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
