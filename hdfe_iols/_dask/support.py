"""What cannot be done on partitions, refused before any of them is read."""

from __future__ import annotations

import ast
from collections.abc import Iterable

import numpy as np

from hdfe_iols._errors import listed, not_on_dask
from hdfe_iols._formula import Factor
from hdfe_iols._sample.terms import Scope

# With numpy's ufuncs, the names known to give a row's value from that row alone.
_BY_ROW = frozenset(
    """
    I C i factor Treatment Sum Helmert Diff Poly treatment helmert asinh exp10
    where clip round nan_to_num e pi inf nan float64 int64
    astype between fillna isin isna isnull notna notnull eq ne lt le gt ge pow
    dt year quarter month day dayofweek hour str lower upper strip startswith endswith contains
    """.split()  # noqa: SIM905
)


def check_terms(factors: Iterable[Factor], scope: Scope) -> None:
    """A term such as center(x) would use each partition's own mean."""
    for factor in factors:
        names = [
            name
            for name in sorted(factor.functions | factor.methods)
            if not _is_by_row(name, scope)
        ]
        nodes = ast.walk(ast.parse(factor.code or "0"))
        if names or any(isinstance(node, ast.Subscript | ast.MatMult) for node in nodes):
            raise not_on_dask(
                f"The term {factor.name!r}",
                f"{listed(names) or 'It'} may depend on other rows, and each partition sees only "
                "its own. Compute it as a column first.",
            )


def _is_by_row(name: str, scope: Scope) -> bool:
    function = scope.objects.get(name, getattr(np, name, None))
    if isinstance(function, np.ufunc):
        return function.signature is None
    return name in _BY_ROW and name not in scope.objects
