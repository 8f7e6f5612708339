"""Read text such as "2 * log(dist) - year::-1" as weights on the coefficients.

The text is parsed, and never run.

Linear combinations of the coefficients, with their errors.

Functions of the coefficients, with errors by the delta method.

Wald tests of linear restrictions on the coefficients.

Intervals that cover several coefficients at once (Montiel Olea and Plagborg-Møller's sup-t).
"""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hdfe_iols._errors import InputError, check_choice, check_whole, counted, listed, nearest
from hdfe_iols._inference.spec import critical_value, upper_tail, wald
from hdfe_iols._report.description import (
    Description,
    combined_covariance,
    positions_of,
    proportional_changes,
    tidy,
    tidy_table,
)
from hdfe_iols._runtime.arrays import Floats


def read_sum(text: str, names: list[str]) -> Floats:
    """(a₁, …, a_k, c) for the expression a'β + c."""
    code = _with_placeholders(text, names)
    if "=" in code:
        raise InputError(f"{text!r} is an equation. Write 'a - b' for 'a = b', or use wald_test.")
    return _read(code, text, names)


def read_equations(text: str, names: list[str]) -> list[Floats]:
    """The left side less the right, for each equation between commas.

    A lone side equals zero, and "a = b = 0" is two equations.
    """
    differences = []
    for equation in _with_placeholders(text, names).split(","):
        sides = equation.split("=") if "=" in equation else [equation, "0"]
        forms = [_read(side, text, names) for side in sides]
        differences += [left - right for left, right in pairwise(forms)]
    return differences


def _with_placeholders(text: str, names: list[str]) -> str:
    """With `_β[j]` for the j-th coefficient, whether its name is bare or in backticks."""
    bare = [name for name in names if name in text and not _reads_as_arithmetic(name, names)]
    choices = "|".join(map(re.escape, sorted(bare, key=len, reverse=True))) or "(?!)"
    # The x in log(x), x:z or x2 is no coefficient.
    pattern = rf"`([^`]*)`|(?<![\w.:\[])(?<!\w\()({choices})(?![\w.:(\[])"

    def placeholder(found: re.Match[str]) -> str:
        [position] = positions_of(found[2] or found[1], names)
        return f"_β[{position}]"

    return " ".join(re.sub(pattern, placeholder, text).split())


def _reads_as_arithmetic(name: str, names: list[str]) -> bool:
    """A column called "2", or "a-b" beside a and b, needs its backticks."""
    pieces = [piece.strip() for piece in re.split(r"[-+*/=,]", name)]
    return all((piece in names and piece != name) or piece.isdecimal() for piece in pieces)


def _read(code: str, text: str, names: list[str]) -> Floats:
    try:
        form = _linear_form(ast.parse(code.strip(), mode="eval").body, text, names)
    except InputError:
        raise
    except (SyntaxError, ValueError, RecursionError, OverflowError) as error:
        # The usual cause is a name such as year::2050 that the fit does not have.
        unknown = [word for word in code.split() if re.fullmatch(r"(?!_β)\w.*[:\]].*", word)]
        positions_of(unknown, names)
        raise _unreadable(text) from error
    if not np.isfinite(form).all():
        raise InputError(f"{text!r} divides by zero, or holds a number that is too large.")
    return form


def _linear_form(node: ast.expr, text: str, names: list[str]) -> Floats:
    """k weights and then a constant."""
    form = np.zeros(len(names) + 1)
    match node:
        case ast.Constant(int() | float() as number):
            form[-1] = number
        case ast.Subscript(ast.Name("_β"), ast.Constant(int(position))) if position < len(names):
            form[position] = 1
        case ast.UnaryOp(ast.USub(), operand):
            form = -_linear_form(operand, text, names)
        case ast.UnaryOp(ast.UAdd(), operand):
            form = _linear_form(operand, text, names)
        case ast.BinOp():
            # A loop along the left edge, since a sum of many terms is too deep for recursion.
            steps = []
            while isinstance(node, ast.BinOp):
                steps.append(node)
                node = node.left
            form = _linear_form(node, text, names)
            for step in reversed(steps):
                form = _combined(step.op, form, _linear_form(step.right, text, names), text)
        case _:
            unknown = ast.unparse(node)
            if "_β" in unknown:
                raise _unreadable(text)
            remedy = nearest(unknown, names)
            if isinstance(node, ast.Call):
                remedy += " For a function of coefficients, use nlcom."
            raise InputError(f"The fit has no coefficient {unknown!r}.{remedy}")
    return form


def _combined(operator: ast.operator, left: Floats, right: Floats, text: str) -> Floats:
    left_is_number, right_is_number = not left[:-1].any(), not right[:-1].any()
    with np.errstate(all="ignore"):
        match operator:
            case ast.Add():
                return left + right
            case ast.Sub():
                return left - right
            case ast.Mult() if left_is_number:
                return left[-1] * right
            case ast.Mult() if right_is_number:
                return left * right[-1]
            case ast.Div() if right_is_number:
                return left / right[-1]
    raise _unreadable(text)


def _unreadable(text: str) -> InputError:
    return InputError(
        f"{text!r} cannot be read as linear in the coefficients. Join names from coef() and "
        "numbers with + - * /, as in 'x1 + 2 * log(x2)'. For products, ratios and other functions "
        "of coefficients, use nlcom."
    )


Combinations = str | Sequence[str] | Mapping[str, str]


def lincom(
    description: Description, combinations: Combinations, percent: bool, alpha: float
) -> pd.DataFrame:
    """A row for each θ = a'β + c, whose variance is a'Va.

    With `percent` the row shows 100·(exp θ − 1), with the delta method's error and the interval of
    θ transformed. Its test stays that of θ = 0, so the test and the interval agree.
    """
    if percent and not (description.is_exponential or description.outcome_is_log):
        raise InputError(
            f"percent=True needs a model of the log of y, and {description.outcome!r} is fitted by "
            "a linear one. If that column is already in logs, use "
            "nlcom(lambda b: 100 * np.expm1(b['x1'] + b['x2']))."
        )
    labels, texts = _labelled(combinations)
    forms = np.array([read_sum(text, description.names) for text in texts])
    weights, constants = forms[:, :-1], forms[:, -1]
    for text, row in zip(texts, weights, strict=True):
        if not row.any():
            raise InputError(f"{text!r} gives no weight to any coefficient.")
    inference = description.inference
    estimates = weights @ description.coefficients + constants
    variances = combined_covariance(weights, inference.matrix).diagonal()
    table = tidy_table(labels, estimates, variances, inference.df, alpha)
    if percent:
        changes = 100 * proportional_changes(table)
        table[changes.columns] = changes
    return table


def _labelled(combinations: Combinations) -> tuple[list[str], list[str]]:
    """The label of each row, and its expression."""
    if isinstance(combinations, Mapping):
        labels, texts = [str(label) for label in combinations], list(combinations.values())
    elif isinstance(combinations, list | tuple):
        labels = texts = list(combinations)
    else:
        labels = texts = [combinations]  # type: ignore[list-item]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise InputError(
            "lincom takes text such as 'x1 + 2 * x2', a list of such texts, or a dict from labels "
            "to them."
        )
    return labels, texts


Function = Callable[[pd.Series], Any]

# The cube root of the machine's precision balances a central difference's two errors.
_RELATIVE_STEP = 6e-6


def nlcom(description: Description, function: Function, alpha: float) -> pd.DataFrame:
    """A row for each value of g(β), whose covariance is GVG' with G = ∂g/∂β'."""
    if not callable(function):
        raise InputError(
            "nlcom takes a function of the series of coefficients, such as "
            "lambda b: b['x1'] / b['x2']."
        )
    names = pd.Index(description.names, name="Coefficient")
    inference, coefficients = description.inference, description.coefficients

    def values_at(point: Floats) -> pd.Series:
        return _evaluate(function, pd.Series(point, names, copy=True))

    values = values_at(coefficients)
    # Steps follow the units of each regressor, so that those have no say in the result.
    scales = np.fmax(np.abs(coefficients), np.sqrt(np.abs(inference.matrix.diagonal())))
    jacobian = np.empty((len(values), len(names)))
    for at, scale in enumerate(scales):
        step = np.zeros(len(names))
        step[at] = _RELATIVE_STEP * (scale or 1)
        above, below = values_at(coefficients + step), values_at(coefficients - step)
        jacobian[:, at] = (above.to_numpy() - below.to_numpy()) / (2 * step[at])
    variances = combined_covariance(jacobian, inference.matrix).diagonal()
    return tidy_table(list(values.index), values.to_numpy(), variances, inference.df, alpha)


def _evaluate(function: Function, coefficients: pd.Series) -> pd.Series:
    """The function's values as finite numbers, each under a label."""
    try:
        with np.errstate(all="ignore"):
            result = function(coefficients)
    except KeyError as error:
        if error.args and isinstance(error.args[0], str):
            positions_of(error.args[0], list(coefficients.index))
        raise
    try:
        if isinstance(result, Mapping | pd.Series):
            values = pd.Series(result, dtype=float).rename(index=str)
        elif np.ndim(result) == 0:
            values = pd.Series([float(result)], ["nlcom"])
        else:
            values = pd.Series(result, dtype=float).rename(index="nlcom[{}]".format)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The function gave a {type(result).__name__}. It must give a number, or a dict, "
            "series or list of numbers."
        ) from error
    if len(undefined := values.index[~np.isfinite(values)]):
        raise InputError(
            f"The value of {listed(undefined)} is not finite at the estimates or right beside "
            "them, so the delta method does not apply."
        )
    return values


def wald_test(description: Description, R: Any, q: Any, distribution: str | None) -> pd.Series:
    """W = (Rβ − q)'(RVR')⁻¹(Rβ − q) as χ², or W over the number of restrictions as F."""
    names, values, vcov = description.names, description.coefficients, description.inference
    matrix, target = _restrictions(names, R, q)
    if distribution is not None:
        check_choice("distribution", distribution, ("F", "chi2"))
    statistic = wald(matrix @ values - target, combined_covariance(matrix, vcov.matrix))
    if np.isnan(statistic):
        raise InputError(
            f"The covariance of these {counted(len(matrix), 'restriction')} is singular. Remove "
            "any that repeat others, and test fewer restrictions than there are clusters."
        )
    df = np.inf if distribution == "chi2" else vcov.df
    is_f = distribution == "F" or np.isfinite(df)
    return pd.Series(
        {
            "statistic": statistic / len(matrix) if is_f else statistic,
            "pvalue": upper_tail(statistic, len(matrix), df),
            "df1": len(matrix),
            "df2": df,
        },
        name="F" if is_f else "chi2",
    )


def _restrictions(names: list[str], R: Any, q: Any) -> tuple[Floats, Floats]:
    """R (restrictions × k) and q (restrictions), from names, equations or arrays."""
    items = [R] if isinstance(R, str) else R
    is_text = isinstance(items, list | tuple) and all(isinstance(item, str) for item in items)
    matrix, constants = R, np.zeros(1)
    if R is None or (is_text and all(item in names for item in items)):
        matrix = np.eye(len(names))[positions_of(items, names)]
    elif is_text:
        forms = np.array([form for item in items for form in read_equations(item, names)])
        matrix, constants = forms[:, :-1], -forms[:, -1]
    try:
        matrix = np.atleast_2d(np.asarray(matrix, float))
        given = np.asarray(constants if q is None else q, float)
        target = np.broadcast_to(np.ravel(given), len(matrix))
    except (ValueError, TypeError) as error:
        raise InputError(
            "The restrictions cannot be read. Give names of coefficients, equations such as "
            "'x1 = log(x2)', or a matrix R and a vector q with an entry for each of its rows."
        ) from error
    if matrix.ndim != 2 or matrix.shape[1] != len(names) or not len(matrix):
        raise InputError(
            f"R has shape {matrix.shape}. It needs at least one row, and a column for each of the "
            f"{counted(len(names), 'coefficient')}."
        )
    return matrix, target


# Draws are made this many at a time, so that memory does not grow with their number.
_DRAWS_AT_ONCE = 2_000


def joint_band(
    description: Description, names: list[str], alpha: float, reps: int, seed: int | None
) -> pd.DataFrame:
    """β ± c·se for the named coefficients, with one c such that all hold with chance 1 − α.

    A coefficient without a pointwise interval has no joint one, and no say in c.
    """
    reps = check_whole("reps", reps, 100)
    rng = np.random.default_rng(None if seed is None else check_whole("seed", seed, 0))
    positions = np.array(positions_of(names, description.names), int)
    table = tidy(description, alpha).iloc[positions]
    se = table["Std. Error"].where(table["Std. Error"] > 0).to_numpy()
    is_known = np.isfinite(se)
    known, df = positions[is_known], description.inference.df
    critical = critical_value(alpha, df)
    if len(known) > 1:
        covariance = description.inference.matrix[np.ix_(known, known)]
        largest = _largest_t(covariance / se[is_known] / se[is_known, None], df, reps, rng)
        # The exact value is never below the pointwise one, though a simulated one can be.
        critical = max(critical, float(np.quantile(largest, 1 - alpha)))
    low, high = table.columns[4:]
    estimates = table["Estimate"]
    return pd.DataFrame({low: estimates - critical * se, high: estimates + critical * se})


def _largest_t(correlation: Floats, df: float, reps: int, rng: np.random.Generator) -> Floats:
    """Draws of max |tⱼ| for a multivariate t with `df` degrees of freedom, or the normal."""
    # Unlike Cholesky's, this root exists when there are fewer clusters than coefficients.
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    root = (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))) @ eigenvectors.T
    largest = np.empty(reps)
    for start in range(0, reps, _DRAWS_AT_ONCE):
        batch = largest[start : start + _DRAWS_AT_ONCE]
        batch[:] = np.abs(rng.standard_normal((len(batch), len(root))) @ root).max(axis=1)
    if np.isinf(df):
        return largest
    return largest / np.sqrt(rng.chisquare(df, reps) / df)
