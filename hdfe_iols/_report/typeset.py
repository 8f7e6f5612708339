"""The formats that maketables sets: LaTeX, HTML and Word; and text to and from LaTeX."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import pandas as pd

from hdfe_iols._errors import InputError, listed, warn
from hdfe_iols._report.formats import Grid, spans

Style = Mapping[str, Any] | None

_PREAMBLE = "% Needs \\usepackage{booktabs, makecell, tabularx, threeparttable}\n"
# About how many characters each size fits across a page with one-inch margins.
_SIZES = {95: "", 105: r"\small", 115: r"\footnotesize"}
# An invisible character, which makes equal labels distinct, and parts two braces.
_JOINER = "\u2060"
_GREEK = {
    "α": "alpha", "β": "beta", "γ": "gamma", "δ": "delta", "ε": "varepsilon", "ζ": "zeta",
    "η": "eta", "θ": "theta", "ι": "iota", "κ": "kappa", "λ": "lambda", "μ": "mu", "ν": "nu",
    "ξ": "xi", "π": "pi", "ρ": "rho", "σ": "sigma", "ς": "varsigma", "τ": "tau", "υ": "upsilon",
    "φ": "varphi", "χ": "chi", "ψ": "psi", "ω": "omega", "Γ": "Gamma", "Δ": "Delta", "Θ": "Theta",
    "Λ": "Lambda", "Ξ": "Xi", "Π": "Pi", "Σ": "Sigma", "Υ": "Upsilon", "Φ": "Phi", "Ψ": "Psi",
    "Ω": "Omega",
}  # fmt: skip
_SIGNS = {
    "×": "times", "≤": "leq", "≥": "geq", "≠": "neq", "≈": "approx", "±": "pm", "∞": "infty",
    "→": "rightarrow", "←": "leftarrow", "√": "surd", "✓": "surd", "∆": "Delta", "∈": "in",
}  # fmt: skip
_SPELLINGS = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    **{letter: f"$\\{name}$" for letter, name in (_GREEK | _SIGNS).items()},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
    **{mark: f"\\textsuperscript{{{digit}}}" for digit, mark in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{mark: f"\\textsubscript{{{digit}}}" for digit, mark in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "`": r"\textasciigrave{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    # The default font has no straight quote, but its typewriter face does.
    '"': r"\texttt{\char34}",
    "−": "$-$",
    "\u202f": r"\,",
}
# These are in the T1 encoding only, and stop a document that has kept the default.
_NEED_T1 = "ĄąĘęĮįŲųǪǫÐðÞþĐđŊŋ«»‹›„‚"
# Latin letters and punctuation that LaTeX's own UTF-8 support declares.
_DECLARED = re.compile(r"[\0-\u0125\u0128-\u0137\u0139-\u013e\u0141-\u0148\u014a-\u0165"
                       r"\u0168-\u017eȘșȚțǪǫ–—‘’“”„‚‹›†‡•…‰€™]")  # fmt: skip
# Unicode's last plane is for private use, so no format gives its characters a meaning.
_FIRST_PLACEHOLDER = 0x100000


class Latex(str):
    r"""A label, head, caption or note that goes into a LaTeX table as written, unescaped.

    Other formats and plots show `text`. By default that is the source without its markup, so that
    `Latex(r"$\beta_1$")` shows as β_1.
    """

    source: str

    def __new__(cls, source: str, text: str | None = None) -> Self:
        if not isinstance(source, str) or not isinstance(text, str | None):
            raise InputError("Latex takes text, as in Latex(r'$\\beta$') or Latex(source, text).")
        label = super().__new__(cls, _without_markup(source) if text is None else text)
        label.source = source
        return label


def _without_markup(source: str) -> str:
    symbols = {name: mark for mark, name in reversed((_GREEK | _SIGNS).items())}
    symbols |= {"epsilon": "ε", "phi": "φ", "le": "≤", "ge": "≥", "cdot": "·", "quad": " "}

    def plain(found: re.Match[str]) -> str:
        command, brace, escaped = found.groups()
        if command:  # One with an argument, such as \textbf or \hat, leaves only the argument.
            return symbols.get(command, "" if brace else command)
        if escaped:
            return escaped if escaped in "&%$#_{}" else " "
        return " " if found[0] == "~" else ""

    source = re.sub(r"\\frac\{([^{}]*)\}\{([^{}]*)\}", r"(\1)/(\2)", source)
    return " ".join(re.sub(r"\\([A-Za-z]+)(\{)?|\\(.)|[${}~]", plain, source).split())


def with_placeholders(given: Any, sources: list[str]) -> Any:
    """Nested lists and dicts with a placeholder for each `Latex`, whose source joins `sources`.

    A placeholder passes through labelling and escaping unchanged, and `as_latex` then replaces it.
    It is as long as the label's plain text, which keeps the estimate of the table's width.
    """
    if isinstance(given, Mapping):
        return dict(with_placeholders(list(given.items()), sources))
    if isinstance(given, list | tuple):
        entries = [with_placeholders(entry, sources) for entry in given]
        return entries if isinstance(given, list) else tuple(entries)
    if not isinstance(given, Latex):
        return given
    if given.source not in sources:
        sources.append(given.source)
    return chr(_FIRST_PLACEHOLDER + sources.index(given.source)) * max(len(given), 1)


def as_frame(grid: Grid) -> pd.DataFrame:
    """The cells as text, indexed by block and label."""
    rows = [(name, row) for name, block in grid.blocks.items() for row in block]
    heads = grid.heads
    return pd.DataFrame(
        [row.cells for _, row in rows],
        pd.MultiIndex.from_arrays([[name for name, _ in rows], [row.label for _, row in rows]]),
        pd.MultiIndex.from_arrays(heads) if len(heads) > 1 else heads[0],
        dtype=object,
    )


def as_latex(grid: Grid, tab_label: str | None, style: Style, sources: list[str]) -> str:
    """The table in a font small enough for the page. `sources` are from `with_placeholders`."""
    if tab_label is not None and not re.fullmatch(r"[\w:.+/ -]+", str(tab_label)):
        raise InputError(f"tab_label={tab_label!r} cannot be a LaTeX label. Use one like 'tab:a'.")
    # An empty line would be a \\ with no line to end.
    notes = _escape("\n".join(filter(str.strip, grid.notes.split("\n"))))
    written = replace(
        grid.converted(_escape, _escape_number),  # maketables escapes nothing.
        notes=re.sub(r"(\*+) p \\textless\{\} ", r"$^{\1}p<{}$", notes),
        caption=grid.caption and _escape(" ".join(grid.caption.split())),
    )
    width = _characters(grid)
    own = {
        "tab_width": None,
        # Stars hang into the gap between columns, which must keep them off the next minus sign.
        "tabcolsep": "8pt" if width <= min(_SIZES) else "6.5pt",
        "group_intro": next((s for most, s in _SIZES.items() if width <= most), r"\scriptsize"),
        "first_row_addlinespace": None,
        "data_addlinespace": "0.2ex",
        "notes_intro": r"\footnotesize" if width <= max(_SIZES) else r"\scriptsize",
    }
    text = _table(written, tab_label).make("tex", tex_style=own | dict(style or {}))
    text = _mended(text, grid.heads)
    for code, source in enumerate(sources, _FIRST_PLACEHOLDER):
        guard = "{}" if source.lstrip().startswith(("[", "*")) else ""  # As in `_escape`.
        text = (guard + source).join(re.split(f"{chr(code)}+", text))
    if odd := sorted(set(_DECLARED.sub("", text))):
        warn(
            f"The table holds {listed(odd)}, which pdflatex cannot print by default. Compile "
            "with xelatex or lualatex and a font that has them, or replace them with labels=."
        )
    return _PREAMBLE + text + "\n"


def as_gt(grid: Grid, style: Style) -> Any:
    # Great Tables moves columns to bring equal heads together, and refuses a head used twice.
    seen: dict[str, int] = {}
    heads: list[list[str]] = []
    for head in grid.heads:
        heads.append([])
        for label, start, stop in spans(head):
            seen[label] = seen.get(label, -1) + 1
            heads[-1] += [label and _unmarked(label) + _JOINER * seen[label]] * (stop - start)
    own = {"source_notes_font_size": "12px", "data_row_padding_horizontal": "12px"}
    table = _table(replace(grid, heads=heads, notes=_unmarked(grid.notes)))
    return table.make("gt", gt_style=own | dict(style or {}))


def _unmarked(text: str) -> str:
    """A head or a note without "{{", which Great Tables would read as the start of its markup."""
    return text.replace("{", "{" + _JOINER)


def as_html(grid: Grid, style: Style = None) -> str:
    html = as_gt(grid, style).as_raw_html().replace(_JOINER, "")
    # The classes keep a notebook from reading "$" as mathematics. A fragment cannot declare an
    # encoding, so it is kept to ASCII.
    html = f'<div class="tex2jax_ignore mathjax_ignore">{html}</div>\n'
    return html.encode("ascii", "xmlcharrefreplace").decode()


def as_word(grid: Grid, style: Style) -> Any:
    return _table(grid).make("docx", docx_style=dict(style or {}))


def _table(grid: Grid, tab_label: str | None = None) -> Any:
    from maketables import MTable

    return MTable(as_frame(grid), grid.notes, grid.caption, tab_label, "t", rgroup_display=False)


def _mended(text: str, heads: list[list[str]]) -> str:
    """maketables' LaTeX, centred on the page and without rules under empty heads."""
    # The group hides the table's width from threeparttable, which then cannot centre it.
    text = text.replace("\\begingroup\n", "", 1).replace("\\endgroup\n", "", 1)
    opening = "\\noindent\\begin{minipage}{\\linewidth}\\smallskip"
    text = text.replace(opening, r"\begin{tablenotes}[para, flushleft]", 1)
    text = text.replace("\\end{minipage}\n", "\n\\end{tablenotes}", 1)
    levels = iter(heads)

    def under_labels(line: re.Match[str]) -> str:
        rules = zip(line[0].split(), spans(next(levels)), strict=True)
        return " ".join(rule for rule, (label, _, _) in rules if label)

    return re.sub(r"(?m)^\\cmidrule.*$", under_labels, text)


def _characters(grid: Grid) -> int:
    """The approximate width of the table, in characters."""
    lines = [line for name in grid.blocks for line in grid.lines(name)]
    for head in grid.heads:
        lines.append(
            ("", *(t[: len(t) // (b - a)] for t, a, b in spans(head) for _ in range(a, b)))
        )
    return sum(max(map(len, column)) + 2 for column in zip(*lines, strict=True))


def _escape(text: str) -> str:
    """LaTeX that prints the text under any font encoding. Line breaks are left to maketables."""
    letters = unicodedata.normalize("NFC", text)
    spelled = "".join(
        rf"{{\fontencoding{{T1}}\selectfont {c}}}" if c in _NEED_T1 else _SPELLINGS.get(c, c)
        for c in letters
    )
    # "--" is a ligature, and the \\ that ends a row would take a following [ or * as its own.
    return re.sub(r"(?m)^ *(?=[\[*])", "{}", re.sub(r"-(?=-)", "-{}", spelled))


def _escape_number(cell: str) -> str:
    """A cell with real minus signs, powers of ten, and raised stars that leave it centred."""
    text = re.sub(r"(?<=\d)e([-+]\d+)", lambda m: rf"$\times10^{{{int(m[1])}}}$", _escape(cell))
    text = re.sub(r"(?<![\w{])-(?=\d)", "$-$", text)
    text = re.sub(r"\*+", r"$^{\g<0>}$", text)
    return re.sub(r"(?m)\$\^\{\*+\}\$$", r"\\rlap{\g<0>}", text)
