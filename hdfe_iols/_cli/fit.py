"""`hdfe-iols fit`: from flags to one call of an estimator."""

from __future__ import annotations

import os
from argparse import Namespace
from typing import Any

import hdfe_iols as hi
from hdfe_iols._cli.arguments import CONLEY, FEIOLS_ONLY
from hdfe_iols._cli.columns import columns_used
from hdfe_iols._cli.files import ReadOptions, read_lazily, read_table
from hdfe_iols._cli.output import check_output, deliver
from hdfe_iols._cli.scheduler import connected
from hdfe_iols._cli.streams import note

_SHARED = (
    "weights",
    "weights_type",
    "offset",
    "split",
    "fsplit",
    "debias",
    "tol",
    "max_iter",
    "threads",
)


def run_fit(arguments: Namespace) -> None:
    """Read the columns used, fit the model, and print or write the result."""
    source = arguments.file
    if arguments.output is not None:
        check_output(arguments.output, source)
    wanted = columns_used(arguments)
    options = ReadOptions(
        **_given(arguments, "encoding", "delimiter", "decimal", "header_line", "sheet"),
        na=tuple(arguments.na),
    )
    is_lazy = arguments.scheduler is not None or os.path.isdir(source)
    with connected(arguments.scheduler):
        data = (read_lazily if is_lazy else read_table)(source, wanted, options, note)
        fits = getattr(hi, arguments.estimator)(
            arguments.formula,
            data,
            {arguments.vcov or "CRV1": arguments.cluster} if arguments.cluster else arguments.vcov,
            vcov_kwargs=_given(arguments, "time_id", "panel_id", "lag", *CONLEY),
            context={},  # The default would let a formula see this function's variables.
            **_given(arguments, *_SHARED, *FEIOLS_ONLY),
        )
        deliver(fits, arguments.table, arguments.output, _given(arguments, "digits"))


def _given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Only the flags that were typed, so that defaults live in the library alone."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}
