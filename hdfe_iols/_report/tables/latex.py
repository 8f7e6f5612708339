"""Plain text as LaTeX that prints it, under any font encoding."""

from __future__ import annotations

import re
import unicodedata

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


def escape(text: str) -> str:
    """Line breaks stay, for maketables to set."""
    letters = unicodedata.normalize("NFC", text)
    spelled = "".join(
        rf"{{\fontencoding{{T1}}\selectfont {c}}}" if c in _NEED_T1 else _SPELLINGS.get(c, c)
        for c in letters
    )
    # "--" is a ligature, and the \\ that ends a row would take a following [ or * as its own.
    return re.sub(r"(?m)^ *(?=[\[*])", "{}", re.sub(r"-(?=-)", "-{}", spelled))


def escape_number(cell: str) -> str:
    """With real minus signs, powers of ten, and raised stars that leave the number centred."""
    text = re.sub(r"(?<=\d)e([-+]\d+)", lambda m: rf"$\times10^{{{int(m[1])}}}$", escape(cell))
    text = re.sub(r"(?<![\w{])-(?=\d)", "$-$", text)
    text = re.sub(r"\*+", r"$^{\g<0>}$", text)
    return re.sub(r"(?m)\$\^\{\*+\}\$$", r"\\rlap{\g<0>}", text)


def unprintable(latex: str) -> list[str]:
    """The characters that pdflatex cannot set without further packages."""
    return sorted(set(_DECLARED.sub("", latex)))
