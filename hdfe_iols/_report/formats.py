"""A table as a grid of plain text, and the formats that maketables lacks: text, Markdown, CSV."""

from __future__ import annotations

import csv
import io
import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, zip_longest
from typing import NamedTuple

_GAP = 3  # Spaces between the columns of a text table.
_NARROWEST_NOTE = 60  # Characters, so that the notes of a narrow table do not run down the page.
_MARKDOWN_MARKS = re.compile(r"[\\`*_\[\]|~^$#@]")
_NUMBER = re.compile(r"[-+]?[\d.]+(e[-+]\d+)?\**")
_GROUPED = re.compile(r"-?\d{1,3}(,\d{3})+(\.\d+)?")


class Row(NamedTuple):
    label: str
    cells: list[str]  # One for each model. A cell can have several lines.


@dataclass(frozen=True)
class Grid:
    """A whole table, before any format has escaped its text."""

    heads: list[list[str]]  # Lines × models. The last line numbers the models.
    blocks: dict[str, list[Row]]  # Those of "coef", "fe" and "stats" that have rows.
    notes: str  # One note a line.
    caption: str | None

    def lines(self, block: str) -> list[tuple[str, ...]]:
        """A block for formats whose cells hold one line each. A label is never split."""
        lines: list[tuple[str, ...]] = []
        for label, cells in self.blocks.get(block, []):
            columns = [[label.replace("\n", " ")], *(cell.split("\n") for cell in cells)]
            lines += zip_longest(*columns, fillvalue="")
        return lines

    def converted(self, text: Callable[[str], str], number: Callable[[str], str]) -> Grid:
        """The grid with `number` applied to the coefficients' cells, and `text` to all others."""
        blocks = {
            name: [
                Row(text(label), list(map(number if name == "coef" else text, cells)))
                for label, cells in rows
            ]
            for name, rows in self.blocks.items()
        }
        heads = [list(map(text, head)) for head in self.heads]
        return Grid(heads, blocks, self.notes, self.caption)


def spans(head: Sequence[str]) -> Iterator[tuple[str, int, int]]:
    """Each run of equal labels, with its first column and the one after its last."""
    start = 0
    for label, run in groupby(head):
        stop = start + len(list(run))
        yield label, start, stop
        start = stop


def as_text(grid: Grid, most: int | None = None) -> str:
    """The table for a terminal. Models beyond `most` characters continue in a panel below."""
    heads = [[label.replace("\n", " ") for label in head] for head in grid.heads]
    blocks = [_aligned(grid.lines(n)) if n == "coef" else grid.lines(n) for n in grid.blocks]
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
    notes = [line for note in grid.notes.split("\n") for line in _wrapped(note, width)]
    caption = [grid.caption] if grid.caption else []
    return "\n".join([*caption, *out, *notes])


def as_markdown(grid: Grid) -> str:
    # A pipe table has one line of heads, so the levels share it.
    heads = [
        " ".join(filter(None, (labels[-1], ", ".join(filter(None, labels[:-1])))))
        for labels in zip(*grid.heads, strict=True)
    ]
    lines = [["", *map(_markdown, heads)]]
    for name in grid.blocks:
        lines += [
            [_markdown(label), *(_markdown(cell, name == "coef") for cell in cells)]
            for label, *cells in grid.lines(name)
        ]
    widths = [max(3, *map(_width, column)) for column in zip(*lines, strict=True)]
    # The labels are set flush left, and the models centred.
    rule = [":" + "-" * (widths[0] - 1), *(":" + "-" * (w - 2) + ":" for w in widths[1:])]
    padded = [
        [_padded(text, width, str.ljust) for text, width in zip(line, widths, strict=True)]
        for line in (lines[0], rule, *lines[1:])
    ]
    table = "\n".join(f"| {' | '.join(line)} |" for line in padded)
    caption = f"**{_markdown(grid.caption.strip())}**" if grid.caption else ""
    # At the start of a line, these marks would open a list or underline a heading.
    notes = [
        re.sub(r"^(\d*)([-+=]|[.)](?= ))", r"\1\\\2", _markdown(note.strip()))
        for note in grid.notes.split("\n")
    ]
    return "\n\n".join(filter(None, [caption, table, *notes])) + "\n"


def as_csv(grid: Grid) -> str:
    lines = [[_inert(grid.caption)]] if grid.caption else []
    lines += [["", *map(_inert, head)] for head in grid.heads]
    for name in grid.blocks:
        lines += [[_inert(label), *map(_csv_value, cells)] for label, *cells in grid.lines(name)]
    lines += [[_inert(note)] for note in grid.notes.split("\n") if note]
    out, size = io.StringIO(), len(grid.heads[-1]) + 1
    csv.writer(out, lineterminator="\n").writerows(
        line + [""] * (size - len(line)) for line in lines
    )
    return out.getvalue()


def _aligned(lines: list[tuple[str, ...]]) -> list[tuple[str, ...]]:
    """The lines with their numbers padded so that, once centred, the decimal points line up."""
    labels, *columns = zip(*lines, strict=True)
    padded = []
    for cells in columns:
        halves = [re.findall(r"([^.*)\]]*)(.*)", cell)[0] for cell in cells]
        left, right = (max(map(len, side)) for side in zip(*halves, strict=True))
        padded.append([before.rjust(left) + after.ljust(right) for before, after in halves])
    return list(zip(labels, *padded, strict=True))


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
    """The width in a terminal, where accents take no cell and East Asian letters two."""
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
    """The text behind an apostrophe, if a spreadsheet would otherwise run it as a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
