"""One factor of a term: a column, or a Python expression of columns."""

from __future__ import annotations

import ast
from dataclasses import dataclass

from hdfe_iols._errors import InputError
from hdfe_iols._formula.text import show

# These read neighbouring rows, which in a panel belong to other units.
_BY_ROW_ORDER = {"lag", "lead", "shift", "diff", "pct_change"}
# These give a missing value a meaning, so it must reach them.
_HANDLE_MISSING = {"fillna", "isna", "notna", "isnull", "notnull", "isnan", "nan_to_num"}


@dataclass(frozen=True)
class Factor:
    """`code` is None for a plain column.

    In `code`, the k-th of `variables` is spelled `_v{k}`, and the same with a final `_raw` where
    it names categories. So a column called `log` or `C` never hides the function of that name.
    """

    name: str
    variables: tuple[str, ...]
    code: str | None = None
    functions: frozenset[str] = frozenset()
    methods: frozenset[str] = frozenset()
    is_logical: bool = False

    @property
    def handles_missing(self) -> bool:
        return not _HANDLE_MISSING.isdisjoint(self.functions | self.methods)


def column_factor(name: str) -> Factor:
    return Factor(name, (name,))


def expression_factor(hidden: str) -> Factor:
    renamer = _Renamer()
    tree = renamer.visit(ast.parse(hidden.strip(), mode="eval"))
    name = show(hidden)
    if not _BY_ROW_ORDER.isdisjoint(renamer.functions | renamer.methods):
        raise InputError(
            f"The term {name!r} would follow the order of the rows, across units. Make it a column "
            "first, as in data.sort_values('year').groupby('firm')['x'].shift()."
        )
    return Factor(
        name,
        tuple(renamer.variables),
        ast.unparse(tree),
        frozenset(renamer.functions),
        frozenset(renamer.methods),
        any(isinstance(n, ast.BitAnd | ast.BitOr | ast.Invert) for n in ast.walk(tree)),
    )


class _Renamer(ast.NodeTransformer):
    def __init__(self) -> None:
        self.variables: dict[str, int] = {}
        self.functions: set[str] = set()
        self.methods: set[str] = set()

    def visit_Name(self, node: ast.Name) -> ast.Name:
        return self._variable(show(node.id))

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        self.methods.add(node.attr)
        if isinstance(node.value, ast.Name) and node.value.id in ("np", "contr"):
            return node
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        function = node.func.id
        if function == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._variable(str(node.args[0].value))
        self.functions.add(function)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if function in ("C", "i") and node.args and isinstance(node.args[0], ast.Name):
            node.args[0].id += "_raw"
        return node

    def _variable(self, name: str) -> ast.Name:
        return ast.Name(f"_v{self.variables.setdefault(name, len(self.variables))}")
