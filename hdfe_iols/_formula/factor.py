"""Reads one factor of a term: a column, or a Python expression of columns.

Names in backticks are first replaced by identifiers (`hide`), so that no parser misreads them. An
argument called `hidden` is text in that form, and `show` turns it back.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Container
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize

from hdfe_iols._errors import InputError

# Far beyond any formula written by hand, and short of what would stall or overflow the parsers.
MAX_LENGTH = 50_000
MAX_NESTING = 30

_STRING_OR_QUOTED = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`([^`]*)`""")
_ALIAS = re.compile(r"_(quoted|symbol)_((?:[0-9a-f]{2})*)_")
# The tokeniser would pair these up even inside a string such as '(0, 1]'.
_PAIRED = re.compile(r"[][(){}`]")


def hide(text: str) -> str:
    """Replace each `quoted name` by an identifier that encodes it, and check the text's size."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"The formula has {len(text):,} characters and the limit is {MAX_LENGTH:,}. "
            "Absorb dummies as fixed effects, or write them as C(column)."
        )
    hidden = _STRING_OR_QUOTED.sub(_disguised, text)
    depth = 0
    for character in _STRING_OR_QUOTED.sub("", hidden):
        depth += (character in "([{") - (character in ")]}")
        if depth > MAX_NESTING:
            raise InputError(
                f"The formula nests brackets more than {MAX_NESTING} deep. "
                "Compute the term as a column first."
            )
    return hidden


def _disguised(match: re.Match[str]) -> str:
    if match[1] is not None:
        return f"_quoted_{match[1].encode().hex()}_"
    return _PAIRED.sub(lambda symbol: f"_symbol_{symbol[0].encode().hex()}_", match[0])


def show(hidden: str, quote: str = "") -> str:
    """The inverse of `hide`, with `quote` around each name that had backticks."""

    def restored(match: re.Match[str]) -> str:
        text = bytes.fromhex(match[2]).decode()
        return quote + text + quote if match[1] == "quoted" else text

    return _ALIAS.sub(restored, hidden)


def tokens(hidden: str) -> list[Any]:
    """The text cut up by formulaic's tokeniser."""
    try:
        return list(tokenize(hidden))
    except FormulaicError as error:
        raise unreadable(hidden, error) from error


def split(hidden: str, symbol: str) -> list[str]:
    """The pieces between the occurrences of an operator outside all brackets."""
    cuts, depth = [-1], 0
    for token in tokens(hidden):
        if token.kind.value == "context":
            depth += 1 if token.token in "([" else -1
        elif token.kind.value == "operator" and depth == 0:
            # Neighbouring operators, as in "~ -1", come as one token.
            span = range(token.source_start, token.source_end + 1)
            cuts += [at for at in span if hidden[at] == symbol]
    return [hidden[a + 1 : b].strip() for a, b in pairwise([*cuts, len(hidden)])]


def unreadable(hidden: str, cause: object) -> InputError:
    """The error for a part of a formula that cannot be parsed."""
    reason = show((str(cause).strip() or type(cause).__name__).splitlines()[0], "`").rstrip(".")
    return InputError(
        f"Cannot read {show(hidden, '`')[:200]!r} in the formula: {reason}. The form is "
        "'y ~ x | effects | endogenous ~ instruments', with unusual column names in `backticks`."
    )


# These read neighbouring rows, which in a panel belong to other units.
_BY_ROW_ORDER = {"lag", "lead", "shift", "diff", "pct_change"}
# These give a missing value a meaning, so it must reach them.
_HANDLE_MISSING = {"fillna", "isna", "notna", "isnull", "notnull", "isnan", "nan_to_num"}
# The functions that make dummies, each with its parameters that take a variable.
_DUMMY_MAKERS = {
    "C": ("data",),
    "factor": ("data",),
    "i": ("var", "var2"),
    "sunab": ("cohort", "period"),
    "etwfe": ("cohort", "period"),
}


@dataclass(frozen=True)
class Factor:
    """A column or an expression.

    Attributes
    ----------
    name
        As the formula spells it, without backticks.
    variables
        The names that it reads: columns, or the caller's constants.
    code
        None for a plain column. Otherwise the expression, in which the k-th of `variables` is
        spelled `_v{k}`, and the same with a final `_raw` where it names categories. So a column
        called `log` or `C` never hides the function of that name.
    functions, methods
        The names that it calls, and those that follow a dot.
    is_logical
        Whether it uses &, | or ~, which need truth values.
    subjects
        If it is C(), i(), sunab() or etwfe(), the spelling of each variable that it makes dummies
        of or multiplies them by.
    is_identifier
        Whether it names the groups of a fixed effect or a cluster.
    """

    name: str
    variables: tuple[str, ...]
    code: str | None = None
    functions: frozenset[str] = frozenset()
    methods: frozenset[str] = frozenset()
    is_logical: bool = False
    subjects: tuple[str, ...] = ()
    is_identifier: bool = False

    @property
    def handles_missing(self) -> bool:
        return not _HANDLE_MISSING.isdisjoint(self.functions | self.methods)

    @property
    def staggered(self) -> str | None:
        """Which of "sunab" and "etwfe" it calls, if either."""
        return min(self.functions & {"sunab", "etwfe"}, default=None)

    def subject(self, position: int) -> str:
        """The variable behind a slot of its value, or else the factor's own name."""
        return self.subjects[position] if position < len(self.subjects) else self.name


class Expression(str):
    """The text of an expression that stands where the name of a column would."""

    factor: Factor

    @classmethod
    def of(cls, factor: Factor) -> Expression:
        text = cls(factor.name)
        text.factor = factor
        return text


def factor_named(name: str) -> Factor:
    """The factor behind a fixed effect's column, a cluster's, the weights or the offset."""
    return name.factor if isinstance(name, Expression) else column_factor(name)


def column_name(option: str, name: Any, columns: Container[str]) -> str | None:
    """The column that an option such as weights= names, without any backticks around it."""
    if name is not None and not isinstance(name, str):
        raise InputError(
            f"{option} must be the name of a column, not {type(name).__name__}. "
            "Add the values to the data first."
        )
    return name.strip("`") if name and name not in columns and name.startswith("`") else name


def column_factor(name: str) -> Factor:
    return Factor(name, (name,))


def option_factor(text: str) -> Factor:
    """The weights or the offset, from an expression such as "log(n)" or else a column's name."""
    try:
        tree = ast.parse(hide(text).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        return column_factor(text)
    if isinstance(tree, ast.Name):
        return column_factor(show(tree.id))
    factor = expression_factor(ast.unparse(tree))
    return factor if factor.variables else column_factor(text)


def identifier_factor(hidden: str) -> Factor:
    """An expression whose distinct values are the groups of a fixed effect or a cluster."""
    factor = expression_factor(ast.unparse(ast.parse(hidden.strip(), mode="eval")))
    if not factor.variables or "i" in factor.functions or factor.staggered:
        raise InputError(
            f"{factor.name!r} cannot be a fixed effect or a cluster, which needs one label for "
            "each row. Write combinations of columns as 'a^b'."
        )
    code = factor.code if factor.subjects else f"C({factor.code})"
    functions = factor.functions | {"C"}
    return replace(factor, code=code, functions=functions, subjects=(), is_identifier=True)


def expression_factor(hidden: str) -> Factor:
    """Parse an expression, and note which variables it reads and which functions it calls."""
    tree = ast.parse(hidden.strip(), mode="eval")
    name, subjects = show(hidden), _subjects(tree.body)
    renamer = _Renamer()
    tree = renamer.visit(tree)
    if not _BY_ROW_ORDER.isdisjoint(renamer.functions | renamer.methods):
        raise InputError(
            f"The term {name!r} would follow the order of the rows, across units. Write l(x), f(x) "
            "or d(x) for a lag, lead or difference. Add panel=[unit, time]."
        )
    return Factor(
        name,
        tuple(renamer.variables),
        ast.unparse(tree),
        frozenset(renamer.functions),
        frozenset(renamer.methods),
        any(isinstance(n, ast.BitAnd | ast.BitOr | ast.Invert) for n in ast.walk(tree)),
        subjects,
    )


def _subjects(node: ast.expr) -> tuple[str, ...]:
    """The variables given to the call of C(), i() or the like that `node` is, if it is one."""
    if not isinstance(node, ast.Call) or not isinstance(node.func, ast.Name):
        return ()
    if node.func.id == "I" and node.args:
        return _subjects(node.args[0])
    parameters = _DUMMY_MAKERS.get(node.func.id, ())
    given = dict(zip(parameters, node.args, strict=False))
    given |= {keyword.arg: keyword.value for keyword in node.keywords if keyword.arg}
    covariates = node.args[2:] if node.func.id == "etwfe" else []
    return tuple(map(_spelling, [*(given[n] for n in parameters if n in given), *covariates]))


def _spelling(node: ast.expr) -> str:
    """A variable's text without any C() around it, which only says how to code it."""
    if inner := _subjects(node):
        return inner[0]
    quoted = _quoted_by_q(node)
    return show(ast.unparse(node) if quoted is None else quoted)


def _quoted_by_q(node: ast.expr) -> str | None:
    """The name in Q("name"), which is patsy's spelling of `name`."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
            return str(name)
    return None


class _Renamer(ast.NodeTransformer):
    """Numbers the variables of an expression, and notes what it calls."""

    def __init__(self) -> None:
        self.variables: dict[str, int] = {}
        self.functions: set[str] = set()
        self.methods: set[str] = set()

    def visit_Name(self, node: ast.Name) -> ast.Name:
        return self._variable(node.id)

    def visit_Constant(self, node: ast.Constant) -> ast.Constant:
        return ast.Constant(show(node.value)) if isinstance(node.value, str) else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        owner = node.value.id if isinstance(node.value, ast.Name) else None
        if owner != "contr":  # contr.diff and contr.sum name contrasts, and read no rows.
            self.methods.add(node.attr)
        return node if owner in ("np", "contr") else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        if (quoted := _quoted_by_q(node)) is not None:
            return self._variable(quoted)
        function = node.func.id
        self.functions.add(function)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if function in ("C", "i") and node.args and isinstance(node.args[0], ast.Name):
            node.args[0].id += "_raw"
        return node

    def _variable(self, hidden: str) -> ast.Name:
        return ast.Name(f"_v{self.variables.setdefault(show(hidden), len(self.variables))}")
