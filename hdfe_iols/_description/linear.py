"""Read text such as "2 * log(dist) - year::-1" as weights on the coefficients.

The text is parsed, and never run.
"""

from __future__ import annotations

import ast
import re
from itertools import pairwise

import numpy as np

from hdfe_iols._description.frames import positions_of
from hdfe_iols._errors import InputError, nearest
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
