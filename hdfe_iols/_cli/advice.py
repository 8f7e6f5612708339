"""The library's advice, which is worded for Python, in the flags of the command line.

A keyword that has a flag is translated by its name, so method='within' becomes
--method within. Any other advice takes a row of `_PHRASES`.
"""

import ast
import re
import shlex
from typing import Any

from hdfe_iols._cli.arguments import ESTIMATORS, SETTINGS, Given, spelled, without_effect
from hdfe_iols._errors import one_line

_QUOTED = r"""(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")"""
_VALUE = rf"{_QUOTED}|True|False|-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_KEYWORD = rf"(?:vcov=)?\{{'(CRV\d)': ({_QUOTED})\}}|\b({'|'.join(SETTINGS)})=(?!=)({_VALUE})?"
_PHRASES = {
    r"([Cc])all compute\(\) on [^.,]*": r"\1ombine the data in one file and fit it without Dask",
    r"([Pp])ass a Dask data frame": r"\1ut the data in a folder of Parquet files, and name that",
    r"\ba Dask data frame": "a folder or a cluster (Dask)",
    r"Convert it to dates[^.]*": "Write the year first, as in 2015-08-31",
    r"Add panel=\[unit, time\]": "Add --panel UNIT,TIME",
    r"call fit\.aggregate\(\)": "add --aggregate att",
    r"confint\(method='anderson-rubin'\)|anderson_rubin\(\)": "--anderson-rubin",
    r"(?:fit\.)?(aggregate|bootstrap|debias)\(\)": r"--\1",
    rf"\britest\(({_QUOTED})\)": r"--ritest \1",
    r"\b(max)_(iter)\b|\b(panel|time)_(id)\b": r"--\1\3-\2\4",
    r"\btol is\b": "--tol is",
    r"\b(k_exact|k_adj|G_adj)=(True|False)": r"--ssc \1=\2",
}


def as_flags(message: object, given: Given) -> str:
    """The message with its advice in flags. Text in quotes is the user's, and stays as it is."""

    def translated(match: re.Match[str]) -> str:
        text = match[0]
        if text == "vcov='dyadic'":
            return "--dyadic"
        if text in ESTIMATORS:
            return _flags({"estimator": text}, given)
        text = text.removeprefix("ssc=hi.")
        if text.startswith(("ssc(", "vcov_kwargs=")):
            pairs = re.findall(rf"(\w+)(?:=|': )({_VALUE})", text)
            if text.startswith("ssc("):
                return " ".join(f"--ssc {name}={ast.literal_eval(v)}" for name, v in pairs)
            return _flags({name: ast.literal_eval(value) for name, value in pairs}, {})
        if keyword := re.fullmatch(_KEYWORD, text):
            kind, cluster, name, value = keyword.groups()
            if kind:
                return _flags({"vcov": kind, "cluster": ast.literal_eval(cluster)}, given)
            return _flags({name: ast.literal_eval(value)}, given) if value else spelled(name)
        for pattern, phrase in _PHRASES.items():
            if found := re.fullmatch(pattern, text):
                return found.expand(phrase)
        return text

    advice = (
        rf"(?<!\w){_QUOTED}|\b(?:ssc=hi\.)?ssc\([^)]+\)|\bvcov_kwargs=\{{[^}}]*\}}",
        rf"(?<!--estimator )\b(?:{'|'.join(ESTIMATORS)})\b",
        _KEYWORD,
        *_PHRASES,
    )
    return re.sub("|".join(advice), translated, str(message))


def as_command(call: str, given: Given) -> str:
    """The command for the explicit call of `recommend`, with the user's flags for all else."""
    node = next(node for node in ast.walk(ast.parse(call)) if isinstance(node, ast.Call))
    own = {keyword.arg: keyword.value for keyword in node.keywords}
    flags = {**given, "estimator": ast.unparse(node.func).removeprefix("hi.")}
    flags |= {
        n: ast.literal_eval(own[n]) for n in ("kappa", "method", "debias", "vcov") if n in own
    }
    if isinstance(flags["vcov"], dict):
        [(flags["vcov"], clusters)] = flags["vcov"].items()
        flags |= {"cluster": clusters} if "CRV" in flags["vcov"] else {}
    pairs = [
        f"{pair.arg}={ast.literal_eval(pair.value)}"
        for pair in getattr(own.get("ssc"), "keywords", [])
    ]
    words = ["hdfe-iols", "fit", ast.literal_eval(node.args[0]), given["file"]]
    for name, value in (flags | {"ssc": pairs}).items():
        for one in (value if isinstance(value, list) else [value]) if name in SETTINGS else []:
            words += [spelled(name)] if one is True else [spelled(name), one]
    return one_line(shlex.join(map(str, words)))


def _flags(advised: dict[str, Any], given: Given) -> str:
    """The flags to type, and those of the user's command that must go for them to work."""
    words = []
    for name, value in advised.items():
        if value is False:
            words.append(f"no {spelled(name)}")
        elif value is True:
            words.append(spelled(name))
        else:
            is_one_word = re.fullmatch(r"[\w.+-]+", str(value))
            words += [spelled(name), str(value) if is_one_word else repr(value)]
    in_the_way = [spelled(n) for n in without_effect({**given, **advised}) if n not in advised]
    return " ".join(words) + (f" (without {', '.join(in_the_way)})" if in_the_way else "")
