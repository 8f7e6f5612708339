"""Inference on several coefficients at once: lincom, nlcom, Wald tests and joint bands.

Text such as "2 * log(dist) - year::-1" is parsed into weights on the coefficients, and never run.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import compress, pairwise, permutations
from typing import Any

import numpy as np
import pandas as pd

from hdfe_iols._data.lags import summed_lags
from hdfe_iols._errors import InputError, check_choice, check_whole, counted, listed, nearest, warn
from hdfe_iols._estimate.problem import Solution
from hdfe_iols._formula import parse
from hdfe_iols._formula.factor import hide, show, split
from hdfe_iols._inference.bias import debiased
from hdfe_iols._inference.checks import check_clusters
from hdfe_iols._inference.covariance import covariance
from hdfe_iols._inference.effective import effective_clusters, effective_df
from hdfe_iols._inference.scores import Scores, scores_at
from hdfe_iols._inference.spec import Covariance, critical_value, wald
from hdfe_iols._post.conclusion import wald_series
from hdfe_iols._report.description import (
    Description,
    combined_covariance,
    factors_of,
    positions_of,
    proportional_changes,
    tidy,
    tidy_table,
)
from hdfe_iols._runtime.arrays import Floats, Mask

# The side of a fit that holds rows; None for a lean or loaded fit.
Solved = tuple[Scores, Covariance] | None

# The steps of numerical derivatives, in standard errors. Each is a quarter of the one before.
_STEPS = 0.1 / 4.0 ** np.arange(9)
# The relative change between two steps at which a gradient is final, and above which it is in
# doubt: a standard error is printed to about three figures.
_SETTLED, _DOUBTFUL = 1e-6, 1e-3
# Draws for a joint band are made this many at a time, so that memory does not grow with them.
_DRAWS_AT_ONCE = 2_000
# Inside log(), these functions replace the zeros of the outcome with another number.
_FLOORS = re.compile(r"\b(maximum|fmax|clip|where|mask|replace|min)\(")


def _with_placeholders(text: str, names: list[str]) -> str:
    """The text with `_β[j]` for the j-th coefficient, whose name may be bare or in backticks."""
    bare = [name for name in names if name in text and not _reads_as_arithmetic(name, names)]
    for factors in map(factors_of, names):
        if len(factors) > 1 and all(factor in text for factor in factors):
            bare += [name for name in map(":".join, permutations(factors)) if name in text]
    choices = "|".join(map(re.escape, sorted(bare, key=len, reverse=True))) or "(?!)"
    # The x in log(x), x:z or x2 is no coefficient.
    pattern = rf"`([^`]*)`|(?<![\w.:\[])(?<!\w\()({choices})(?![\w.:(\[])"

    def placeholder(found: re.Match[str]) -> str:
        [position] = positions_of(found[2] or found[1], names)
        return f"_β[{position}]"

    code = " ".join(re.sub(pattern, placeholder, text).split())
    if "#" in code:  # Python's parser would take the rest of the text for a comment.
        raise InputError(
            f"{text!r} has a '#' outside the name of any coefficient. Write an interaction as "
            "coef() does, 'x:z' for Stata's x#z, and leave out comments."
        )
    return code


def _reads_as_arithmetic(name: str, names: list[str]) -> bool:
    """Whether a name needs backticks, as does a column "2", or "a-b" beside a and b."""
    pieces = [piece.strip() for piece in re.split(r"[-+*/=,]", name)]
    return all((piece in names and piece != name) or piece.isdecimal() for piece in pieces)


def _read(code: str, text: str, names: list[str]) -> Floats:
    """(a₁, …, a_k, c) for the expression a'β + c in `code`. Messages quote the user's `text`."""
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
    """The k weights and the constant of one node of a parsed expression."""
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


def linear_forms(combinations: Any, names: list[str]) -> tuple[list[str], Floats, Floats]:
    """The labels, weights (combinations × names) and constants of a text, or a list or dict."""
    if isinstance(combinations, Mapping | pd.Series):
        labelled = list(combinations.items())
    else:
        texts = combinations if isinstance(combinations, list | tuple) else [combinations]
        labelled = [(text, text) for text in texts]
    if not labelled or not all(isinstance(text, str) for _, text in labelled):
        raise InputError(
            "lincom takes text such as 'x1 + 2 * x2', a list of such texts, or a dict from labels "
            "to them."
        )
    forms = np.empty((len(labelled), len(names) + 1))
    for form, (_, text) in zip(forms, labelled, strict=True):
        if "=" in (code := _with_placeholders(summed_lags(text, names), names)):
            raise InputError(
                f"{text!r} is an equation. Write 'a - b' for 'a = b', or use wald_test."
            )
        form[:] = _read(code, text, names)
        if not form[:-1].any():
            raise InputError(f"{text!r} gives no weight to any coefficient.")
    return [str(label) for label, _ in labelled], forms[:, :-1], forms[:, -1]


def lincom(
    description: Description, solved: Solved, combinations: Any, alpha: float, warns: bool
) -> pd.DataFrame:
    """A row for each θ = a'β + c, whose variance is a'Va."""
    labels, weights, constants = linear_forms(combinations, description.names)
    estimates = weights @ description.coefficients + constants
    variances = combined_covariance(weights, description.inference.matrix).diagonal()
    texts = list(combinations.values()) if isinstance(combinations, Mapping) else labels
    df = _combination_df(description, solved, weights, texts if warns else ())
    return tidy_table(labels, estimates, variances, df, alpha)


def measured_df(
    scores: Scores, vcov: Covariance, weights: Floats, names: Sequence[str] = ()
) -> float | Floats:
    """The degrees of freedom of `weights` (any × estimated coefficients) times the coefficients.

    If the combinations have `names`, a warning names those with few effective clusters.
    """
    spec, is_own = vcov.spec, vcov.ssc.G_df == "effective"
    # A fit on Dask must not need its workers again for a warning alone.
    if not spec.clusters or not (is_own or (names and scores.sample.in_memory)):
        return vcov.df
    clusters = effective_clusters(scores, spec.clusters, weights)
    combined = replace(scores, averaging=weights, names=names)
    for warning in check_clusters(combined, vcov, clusters) if names else ():
        warn(warning)
    return effective_df(clusters) if is_own else vcov.df


def _combination_df(
    description: Description, solved: Solved, weights: Floats, names: Sequence[str] = ()
) -> float | Floats:
    """The same for `weights` on the coefficients shown, also on a lean fit."""
    if solved is not None and solved[1].spec.clusters:
        return measured_df(*solved, weights @ solved[0].shown(np.eye(len(solved[1].matrix))), names)
    inference = description.inference
    if inference.own_df is None:
        return inference.df
    if (np.count_nonzero(weights, axis=1) > 1).any():
        warn(
            "The effective clusters of a combination need the rows, which this fit does not hold, "
            "so it takes the fewest of its terms. Call it on the original fit for its own."
        )
    return np.where(weights != 0, inference.df_of(description.names), np.inf).min(axis=1)


def added_terms(
    fit: Scores,
    vcov: Covariance,
    refit: Solution,
    is_added: Mask,
    estimate: Callable[..., Covariance] = covariance,
) -> tuple[Floats, Covariance]:
    """The coefficients that `refit` adds to a fit, and their covariance, for a joint test.

    They get the fit's own bias correction and degrees of freedom. `estimate` is like `covariance`.
    """
    weights, names = np.eye(len(is_added))[is_added], list(compress(refit.problem.names, is_added))
    scores = replace(scores_at(refit), averaging=weights, names=names)
    if fit.solution.is_corrected:
        scores = debiased(scores)
    own = estimate(scores, vcov.spec, vcov.ssc)
    df = float(np.min(measured_df(scores, own, weights)))
    values = refit.problem.reported(scores.solution.estimates)[is_added]
    return values, replace(own, matrix=own.matrix[np.ix_(is_added, is_added)], df=df)


def in_percent(description: Description, table: pd.DataFrame) -> pd.DataFrame:
    """A tidy table of θ as one of 100·(exp θ − 1), with the delta method's error.

    The interval is that of θ transformed, and the test stays that of θ = 0, so the two agree.
    """
    _check_is_percentage(description)
    changes = 100 * proportional_changes(table)
    table[changes.columns] = changes
    return table


def _check_is_percentage(description: Description) -> None:
    """Refuse or warn unless exp(β) − 1 is a proportional change in the outcome."""
    if description.is_exponential:
        return
    if not description.outcome_is_log:
        raise InputError(
            f"percent=True needs a model of the log of y, and {description.outcome!r} is fitted by "
            "a linear one. Use feiols or fepois on y itself. If that column is already in logs, "
            "use nlcom(lambda b: 100 * np.expm1(b['x1'] + b['x2']))."
        )
    code = parse(show(split(hide(description.formula), "~")[0], "`") + " ~ 1").outcome.code or ""
    # A number, or a condition such as y == 0, that is added inside the log.
    is_shifted = any(
        isinstance(side, ast.Compare) or not any(isinstance(n, ast.Name) for n in ast.walk(side))
        for node in ast.walk(ast.parse(code))
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)
        for side in (node.left, node.right)
    )
    if is_shifted or _FLOORS.search(code):
        warn(
            f"{description.outcome!r} shifts the outcome before taking its log, so this is no "
            "percentage change in the outcome itself, and it depends on the outcome's units. For "
            "a percentage, fit the outcome in levels with feiols or fepois."
        )


def nlcom(
    description: Description, solved: Solved, function: Callable[[pd.Series], Any], alpha: float
) -> pd.DataFrame:
    """A row for each value of g(β), whose covariance is GVG' with G = ∂g/∂β'."""
    if not callable(function):
        raise InputError(
            "nlcom takes a function of the series of coefficients, such as "
            "lambda b: b['x1'] / b['x2']."
        )
    names = pd.Index(description.names, name="Coefficient")
    inference, coefficients = description.inference, description.coefficients

    def moved_by(step: Floats) -> Floats:
        try:
            moved = _evaluate(function, pd.Series(coefficients + step, names))
            return (moved if moved.index.equals(values.index) else moved[values.index]).to_numpy()
        except (ValueError, ArithmeticError):  # The step has left the function's domain.
            return np.full(len(values), np.nan)

    with np.errstate(all="ignore"):
        values = _evaluate(function, pd.Series(coefficients, names, copy=True))
        jacobian, doubt = _jacobian(moved_by, coefficients, inference.matrix)
    if len(undefined := values.index[~np.isfinite(values.to_numpy() + doubt)]):
        raise InputError(
            f"The value of {listed(undefined)} is not finite at the estimates or right beside "
            "them, so the delta method does not apply."
        )
    variances = combined_covariance(jacobian, inference.matrix).diagonal()
    # A value that is constant but for rounding has no gradient to doubt.
    varies = variances > (_SETTLED * values.to_numpy()) ** 2
    if len(rough := values.index[varies & (doubt > _DOUBTFUL)]):
        warn(
            f"The value of {listed(rough)} is not smooth at the estimates, so its standard error "
            "is unreliable. Remove any rounding, single precision or kink from the function."
        )
    df = _combination_df(description, solved, jacobian)
    return tidy_table(list(values.index), values.to_numpy(), variances, df, alpha)


def _jacobian(
    moved_by: Callable[[Floats], Floats], coefficients: Floats, matrix: Floats
) -> tuple[Floats, Floats]:
    """G (values × k), and each row's relative error, from `moved_by(step)` = g(β + step).

    The steps follow the principal axes of the covariance `matrix`. A step in one coefficient alone
    can be vast for g if the coefficients are strongly correlated, as those of year and year² are.
    Central differences are extrapolated to a step of zero, and the step shrinks until they agree.
    """
    se = np.nan_to_num(np.sqrt(matrix.diagonal()), posinf=0)
    known = np.ix_(se > 0, se > 0)
    correlation, axes, lengths = matrix / np.outer(se, se), np.eye(len(se)), np.ones(len(se))
    eigenvalues, axes[known] = np.linalg.eigh(correlation[known])
    # Both floors keep a step above the rounding of β, where an axis or an error is nearly zero.
    lengths[se > 0] = np.sqrt(np.maximum(eigenvalues, 1e-14))
    scales = np.fmax(se, 1e-6 * np.abs(coefficients))
    scales[scales == 0] = 1
    directions = (scales[:, None] * axes * lengths).T

    best = fine = latest = np.full((len(moved_by(0 * scales)), len(se)), np.nan)
    doubt = np.full(len(best), np.inf)
    for size in _STEPS:
        gaps = [moved_by(size * step) - moved_by(-size * step) for step in directions]
        coarse, fine = fine, np.reshape(gaps, best.shape[::-1]).T / (2 * size)
        earlier, latest = latest, fine + (fine - coarse) / (4**2 - 1)
        norm = np.linalg.norm(latest, axis=1)
        change = np.linalg.norm(latest - earlier, axis=1) / np.where(norm == 0, 1, norm)
        # A gradient that turns to zero only as the step shrinks has been lost to rounding.
        is_better = (change < doubt) & (doubt > _SETTLED) & ((norm > 0) | np.isinf(doubt))
        best, doubt = np.where(is_better[:, None], latest, best), np.where(is_better, change, doubt)
        if (doubt <= _SETTLED).all():
            break
    return (best / lengths) @ axes.T / scales, doubt


def _evaluate(function: Callable[[pd.Series], Any], coefficients: pd.Series) -> pd.Series:
    """The function's values as numbers, each under a label."""
    try:
        result = function(coefficients)
    except KeyError as error:
        if error.args and isinstance(name := error.args[0], str):
            [at] = positions_of(name, list(coefficients.index))
            if name != coefficients.index[at]:
                raise InputError(f"Write {name!r} as {coefficients.index[at]!r}.") from error
        raise
    try:
        if isinstance(result, Mapping | pd.Series):
            return pd.Series(result, dtype=float).rename(index=str)
        if np.ndim(result) == 0:
            return pd.Series([float(result)], ["nlcom"])
        return pd.Series(result, dtype=float).rename(index="nlcom[{}]".format)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The function gave a {type(result).__name__}. It must give a number, or a dict, "
            "series or list of numbers."
        ) from error


def wald_test(
    description: Description, solved: Solved, R: Any, q: Any, distribution: str | None
) -> pd.Series:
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
    if vcov.own_df and distribution != "chi2":
        df = float(np.min(_combination_df(description, solved, matrix)))
    return wald_series(statistic, len(matrix), df, distribution == "F")


def _restrictions(names: list[str], R: Any, q: Any) -> tuple[Floats, Floats]:
    """R (restrictions × k) and q (restrictions), from names, equations, arrays or frames."""
    items = [R] if isinstance(R, str) else R
    is_list = isinstance(items, list | tuple) or np.ndim(items) == 1
    is_text = is_list and all(isinstance(item, str) for item in items)
    if R is None or (is_text and all(item in names for item in items)):
        positions = positions_of(items, names)
        rows = pd.DataFrame(np.eye(len(names))[positions], [names[at] for at in positions])
    elif is_text:
        return _equations(list(items), names, q)
    else:
        rows = _by_coefficient(R, names)
    if rows.shape[1] != len(names) or not len(rows):
        raise InputError(
            f"R has shape {rows.shape}. It needs at least one row, and a column for each of the "
            f"{counted(len(names), 'coefficient')}."
        )
    return rows.to_numpy(), _targets(q, rows, names)


def _equations(texts: list[str], names: list[str], q: Any) -> tuple[Floats, Floats]:
    """R and q from equations between commas. "a = b = 0" is two, and a lone side equals `q`."""
    forms, labels, is_whole = [], [], []
    for text in texts:
        for code in _with_placeholders(text, names).split(","):
            sides = code.split("=") if "=" in code else [code, "0"]
            for left, right in pairwise(_read(side, text, names) for side in sides):
                if not (left - right)[:-1].any():
                    raise InputError(f"A part of {text!r} gives no weight to any coefficient.")
                forms.append(left - right)
                labels.append(text)
                is_whole.append("=" in code)
    weights, constants = np.array(forms)[:, :-1], np.array(forms)[:, -1]
    target = _targets(q, pd.DataFrame(weights, labels), names)
    if target[is_whole].any():
        raise InputError(
            "An equation has its own right side. Leave out q, or the '=' and its side."
        )
    return weights, target - constants


def _by_coefficient(R: Any, names: list[str]) -> pd.DataFrame:
    """R as a frame of numbers. Labelled columns go to their coefficients, and the rest are 0."""
    if isinstance(R, pd.Series):
        R = [R]
    if isinstance(R, list | tuple) and any(isinstance(row, pd.Series) for row in R):
        rows = [row.to_frame().T if isinstance(row, pd.Series) else row for row in R]
        return pd.concat([_by_coefficient(row, names) for row in rows], ignore_index=True)
    values = np.atleast_2d(_numbers(R))
    index = R.index if isinstance(R, pd.DataFrame) else None
    labels = list(getattr(R, "column_names", getattr(R, "columns", [])))
    if not any(isinstance(label, str) for label in labels):
        if index is not None and len(index) > 1 and set(index) <= set(names):
            raise InputError("R has the coefficients down its side. They go across: pass R.T.")
        return pd.DataFrame(values, index)
    positions = positions_of(labels, names)
    if len(set(positions)) < len(positions):
        raise InputError("R has two columns for one coefficient. Give each coefficient one.")
    return pd.DataFrame(values, index, positions).reindex(columns=range(len(names)), fill_value=0.0)


def _targets(q: Any, rows: pd.DataFrame, names: list[str]) -> Floats:
    """A value of q for each row of R. A labelled q is matched to the rows by its labels."""
    if isinstance(q, pd.DataFrame):
        q = q.iloc[:, 0] if q.shape[1] == 1 else q.iloc[0] if len(q) == 1 else q
    if isinstance(q, Mapping | pd.Series):
        q = pd.Series(q)
        # A row that restricts one coefficient alone also goes by that coefficient's name.
        alone = [names[row.argmax()] if row.sum() == 1 else None for row in rows.to_numpy() != 0]
        for labels in (list(rows.index), alone):
            if q.index.is_unique and set(labels) == set(q.index):
                return _numbers(q.loc[labels])
        are_both_named = all(isinstance(label, str) for label in [*q.index, *rows.index])
        if are_both_named or not set(q.index).isdisjoint(names):
            raise InputError(
                f"q has the labels {listed(q.index)}, and the restrictions are "
                f"{listed(rows.index)}. Label both alike, or give q as a list in their order."
            )
    target = np.ravel(_numbers(0 if q is None else q))
    if len(target) not in (1, len(rows)):
        raise _unreadable_restrictions()
    return np.broadcast_to(target, len(rows))


def _numbers(given: Any) -> Floats:
    try:
        values = np.asarray(given, float)
    except (ValueError, TypeError) as error:
        raise _unreadable_restrictions() from error
    if values.ndim > 2 or np.ma.is_masked(given) or not np.isfinite(values).all():
        raise _unreadable_restrictions()
    return values


def _unreadable_restrictions() -> InputError:
    return InputError(
        "The restrictions cannot be read. Give names of coefficients, equations such as "
        "'x1 = log(x2)', or a matrix R and a vector q with an entry for each of its rows. No "
        "entry may be missing."
    )


def joint_band(
    description: Description, names: list[str], alpha: float, reps: int, seed: int | None
) -> pd.DataFrame:
    """β ± c·se for the named coefficients, with one c such that all hold with chance 1 − α.

    This is the sup-t band of Montiel Olea and Plagborg-Møller. A coefficient without a standard
    error gets no interval, and does not count towards c.
    """
    reps = check_whole("reps", reps, 100)
    rng = np.random.default_rng(None if seed is None else check_whole("seed", seed, 0))
    positions = np.array(positions_of(names, description.names), int)
    table = tidy(description, alpha).iloc[positions]
    se = table["Std. Error"].where(table["Std. Error"] > 0).to_numpy()
    is_known = np.isfinite(se)
    known, own_df = positions[is_known], description.inference.df_of(table.index[is_known])
    df = float(np.min(own_df, initial=np.inf))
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
