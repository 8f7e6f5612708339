"""The commands `fit` and `demo`: from the flags to one call of an estimator, and its result."""

import builtins
import contextlib
import io
import logging
import os
import re
import textwrap
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any

from formulaic.transforms import TRANSFORMS

import hdfe_iols as hi
from hdfe_iols._cli.advice import as_command, as_flags
from hdfe_iols._cli.arguments import COVARIANCES, FLAGS, KEYWORDS, SETTINGS, Given, spelled
from hdfe_iols._cli.files import ReadOptions, Wanted, Where, read_lazily, read_table, require_dask
from hdfe_iols._cli.output import check_output, note, show
from hdfe_iols._data.lags import LagReader, read_panel
from hdfe_iols._errors import InputError, one_line
from hdfe_iols._formula import Dimension, Factor, option_factor, parse_dimensions
from hdfe_iols._report.summary import number_text

# A scheduler that is up answers in milliseconds; Dask's own 30 seconds look like a hang.
CONNECT_SECONDS = 5.0
_DEMO_FIRMS = 107_000  # Firms enter late, so these make just over a million rows.


def _fit(given: Given) -> None:
    """Read the columns used, fit the model, and print or write the result."""
    path, address = given["file"], given.get("scheduler")
    if "output" in given:
        check_output(given["output"], path)
    wanted = _columns_used(given)
    where = Where(given["where"]) if "where" in given else None
    options = ReadOptions(**_among(given, FLAGS["reading FILE"]))
    vcov = given.get("vcov")
    needs, takes = COVARIANCES[vcov or "CRV1"]
    keywords = _among(given, KEYWORDS) | {"vcov_kwargs": _among(given, needs + takes)}
    if clusters := keywords["vcov_kwargs"].pop("cluster", None):
        vcov = {vcov or "CRV1": list(dict.fromkeys(clusters))}
    if "dyadic" in given:
        vcov = {"dyadic": given["dyadic"]}
    if "ssc" in given:
        keywords["ssc"] = hi.ssc(**dict(given["ssc"]))
    read = read_lazily if address is not None or os.path.isdir(path) else read_table
    with contextlib.nullcontext() if address is None else _connected(address):
        data = read(path, wanted, options, note, where)
        estimator = getattr(hi, given.get("estimator", "feiols"))
        # The default context would let a formula see this function's variables.
        _deliver(estimator(given["formula"], data, vcov, context={}, **keywords), given)


def _demo(given: Given) -> None:
    """Fit a million simulated rows, and print the truth and the time beside the estimates."""

    def fit_to(data: object) -> hi.Fit:
        formula = "patents ~ treated + log(rd) | firm + year"
        return hi.feiols(formula, data, {"CRV1": "firm"}, threads=given.get("threads"), context={})

    data = hi.datasets.firm_panel(_DEMO_FIRMS)
    show(f"Simulated {len(data):,} rows: the patents of {_DEMO_FIRMS:,} firms over 10 years.")
    # A small fit first, so that the time shown leaves out loading or compiling the kernels.
    fit_to(hi.datasets.firm_panel())
    started = time.perf_counter()
    fit = fit_to(data)
    seconds = time.perf_counter() - started
    truth = ", ".join(f"{term} = {data.attrs['truth'][term]}" for term in fit.coef().index)
    show(f"\n{_summary(fit, given)}\nTrue values: {truth}")
    show(f"Time: {seconds:.2f} seconds, from data frame to clustered errors")


COMMANDS = {"fit": _fit, "demo": _demo}


def _among(given: Given, names: Iterable[str]) -> dict[str, Any]:
    return {name: given[name] for name in names if name in given}


def _deliver(fits: hi.Fit | hi.Fits, given: Given) -> None:
    """Write --output, and print the summary or --table, and what is asked for after the fit."""
    output, table, digits = given.get("output"), given.get("table"), _among(given, ["digits"])
    # The file comes first and the text regardless, so that neither failure costs the other.
    try:
        if output is not None and output.suffix.lower() == ".json":
            fits.save(output)
        elif output is not None:
            hi.etable(fits, file_name=output, **digits)
    finally:
        text = hi.etable(fits, type=table, **digits) if table else _summary(fits, given)
        show(text, is_html=table == "html")
    for method, value in _among(given, FLAGS["after the fit"]).items():
        for number, fit in enumerate(fits if isinstance(fits, hi.Fits) else [fits], 1):
            if method == "anderson_rubin":
                results = [fit.anderson_rubin(0).to_frame("No effect").T]
                if len(fit._description.first_stage) == 1:
                    results.append(fit.confint(method="anderson-rubin"))
            elif method == "aggregate":
                options = _among(given, ["scale"])
                results = [fit.aggregate(value, bootstrap="bootstrap" in given, **options)]
            else:
                results = [getattr(fit, method)(*([] if value is True else [value]))]
            tables = "\n".join(_table(rows, given) for rows in results)
            show(f"\n{spelled(method)}, model {number}\n{tables}")


def _table(rows: Any, given: Given) -> str:
    """A series or a frame of results, with any conclusion below it."""
    digits, conclusion = given.get("digits", 4), getattr(rows, "conclusion", "")

    def cell(value: float) -> str:
        # As in the summary, a small number gets an exponent and is not rounded to zero.
        return f"{value:.0f}" if abs(value) < 1e9 and value % 1 == 0 else number_text(value, digits)

    rows = rows.rename(index=lambda term: one_line(str(term))).rename_axis(None)
    table = rows.to_string(float_format=cell) if len(rows) else ""
    return f"{table}\n{as_flags(conclusion, given)}".strip("\n")


def _summary(fits: hi.Fit | hi.Fits, given: Given) -> str:
    """What `summary()` prints, with the advice of its notes in flags."""

    def in_flags(wrapped: re.Match[str]) -> str:
        text = re.sub(r"\n +", " ", wrapped[0])
        if (translated := as_flags(text, given)) == text:
            return wrapped[0]
        return textwrap.fill(translated, 100, subsequent_indent=" " * 6, break_on_hyphens=False)

    with contextlib.redirect_stdout(io.StringIO()) as printed:
        fits.summary(**_among(given, ["digits"]))
    text = re.sub(
        r"(?m)^(Call: +)(.*)", lambda at: at[1] + as_command(at[2], given), printed.getvalue()
    )
    return re.sub(r"(?m)^Note: .*(\n {6}.*)*", in_flags, text)


def _columns_used(given: Given) -> Wanted:
    """Every column that the formula and the flags name, by its role in the model."""
    roles: dict[str, list[str]] = defaultdict(list)
    expressions: dict[str, list[str]] = {}

    def add(factor: Factor, if_alone: str, if_categories: str) -> None:
        """A variable stands alone as x does in i(year, x), or names categories as in C(x)."""
        for at, name in enumerate(factor.variables):
            if factor.code is not None and _names_a_type(name):
                roles["optional"].append(name)
            # See `Factor` for how its code spells a column.
            if factor.code is None or re.match(rf"i\(\w+, _v{at}[,)]", factor.code):
                roles[if_alone].append(name)
            else:
                is_computed = re.search(rf"(?<!factor\()\b_v{at}\b", factor.code)
                roles["computed" if is_computed else if_categories].append(name)

    def add_dimensions(dimensions: Iterable[Dimension], role: str) -> None:
        for factor in (factor for dimension in dimensions for factor in dimension.factors):
            add(factor, role, role)

    reader = LagReader({}, "panel" in given)
    for model in reader.models(given["formula"]):
        add(model.outcome, "computed", "computed")
        for factor in model.factors:
            add(factor, "regressors", "shown")
            if factor.staggered:
                roles["shown"] += factor.variables
        add_dimensions(model.dimensions, "groups")
    for name, value in given.items():
        role = SETTINGS.get(name, {}).get("role", "")
        for text in filter(None, value if isinstance(value, list) else [value]) if role else ():
            if role == "computed" and "panel" in given and (own := reader.option(text, ())) != text:
                add(option_factor(own), role, role)
            elif (role in ("groups", "times") or name == "dyadic") and re.search("[+^`]", text):
                add_dimensions(parse_dimensions(text), role)
            elif role == "shown" or (factor := option_factor(text)).code is None:
                roles[role].append(text.strip("`"))
            else:
                roles[role].append(text)
                expressions[text] = [n for n in factor.variables if not _names_a_type(n)]
    for name, lag in reversed(reader.found.items()):
        # A column that is only moved to other rows is read as its lag would be.
        for role in [role for role, names in roles.items() if name in names]:
            roles[role] = [own for own in roles[role] if own != name]
            add(lag.factor, "computed" if lag.is_difference else role, "shown")
    if panel := read_panel(given.get("panel"), given.get("time_step"), ()):
        roles["groups"] += panel.unit.columns
        roles["times"].append(panel.time)
    return Wanted.of(roles, expressions)


def _names_a_type(name: str) -> bool:
    """As `int` does in x.astype(int) and `Sum` in C(x, Sum), unless the file has such a column."""
    return isinstance(TRANSFORMS.get(name) or getattr(builtins, name, None), type)


@contextlib.contextmanager
def _connected(address: str) -> Iterator[None]:
    """Let Dask compute on the cluster whose scheduler has this address."""
    distributed = require_dask("distributed", "--scheduler")
    with contextlib.ExitStack() as stack:
        # Dask logs a traceback for each failure that it also raises.
        logger = logging.getLogger("distributed")
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL + 1)
        try:
            client = stack.enter_context(distributed.Client(address, timeout=CONNECT_SECONDS))
        except (OSError, ValueError, TypeError, RuntimeError, AssertionError) as error:
            raise InputError(
                f"Cannot connect to a Dask scheduler at {address!r}: {str(error).rstrip('.')}. "
                "Check that it is running, and give its address as tcp://HOST:PORT."
            ) from error
        if not client.nthreads():  # Dask would wait for a worker for ever, without a word.
            note(f"The scheduler at {address!r} has no workers yet. Waiting for one.")
        try:
            yield
        except BrokenPipeError:
            raise
        except (distributed.KilledWorker, CancelledError, OSError) as error:
            raise InputError(
                f"The fit failed at {address!r}: {str(error)[:200].rstrip('.')}. "
                "Its workers need hdfe_iols, enough memory, and the data at the same path."
            ) from error
