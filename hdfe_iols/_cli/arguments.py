"""The commands and their flags."""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from hdfe_iols import __version__
from hdfe_iols._cli.streams import show
from hdfe_iols._errors import InputError, nearest

OUTPUT_SUFFIXES = (".tex", ".html", ".md", ".docx", ".csv", ".json")
FEIOLS_ONLY = ("method", "short", "solver", "jackknife", "seed")
CONLEY = ("lat", "lon", "cutoff")

_ABOUT = "Iterated OLS and 2SLS with high-dimensional fixed effects, for outcomes with zeros."
_EXAMPLES = """\
examples:
  hdfe-iols fit "y ~ x | firm + year" panel.csv --cluster firm
  hdfe-iols fit "y ~ x | firm + year | price ~ cost" panel.dta --output table.tex
  hdfe-iols fit "trade ~ fta | exporter^year + importer^year + pair" parquet_folder

A formula is Python code, so it must come from a trusted source. Data is never run."""


class UsageError(InputError):
    """The words on the command line do not make a command."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # With abbreviations, a flag added later could change what a saved command means.
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings
        )
        self.add_argument("--version", action="version", version=f"hdfe-iols {__version__}")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        known, unknown = super().parse_known_args(args, namespace)
        for word in unknown:
            if word.startswith("-"):
                flag = word.partition("=")[0]
                self.error(f"{flag} is not known.{nearest(flag, self._option_string_actions)}")
        if unknown:
            self.error(f"{unknown[0]!r} is one word too many. Quote whatever holds spaces.")
        return known, unknown

    def error(self, message: str) -> NoReturn:
        end = "" if message.endswith((".", "?")) else "."
        raise UsageError(f"{message.removeprefix('argument ')}{end} See '{self.prog} --help'.")

    def _print_message(self, message: str, file: Any = None) -> None:
        show(message)


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    """The flags by name, with None for one not given. Flags that conflict are refused here."""
    parser = _Parser(prog="hdfe-iols", description=_ABOUT, epilog=_EXAMPLES)
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    fit = commands.add_parser(
        "fit",
        help="fit a model to a file; 'hdfe-iols fit --help' lists the options",
        usage="hdfe-iols fit FORMULA FILE [options]",
        description="Fit a model to a file, and print its summary or a table.",
        epilog=_EXAMPLES,
        prog="hdfe-iols fit",
    )
    for add_flags in (_add_model, _add_errors, _add_output, _add_reading, _add_computing):
        add_flags(fit)
    about_demo = "fit a simulated panel of a million rows, and compare with the truth"
    demo = commands.add_parser("demo", help=about_demo, description=about_demo.capitalize() + ".")
    demo.add_argument("--threads", type=_whole(1), metavar="N", help="default: the job's cores")

    arguments = parser.parse_args(argv)
    if arguments.command is None:
        parser.print_help()
        parser.exit()
    if arguments.command == "fit" and (conflict := _conflict(arguments)):
        fit.error(conflict)
    return arguments


def _add_model(parser: _Parser) -> None:
    parser.add_argument(
        "formula", metavar="FORMULA", help='"y ~ x | effects | endogenous ~ instruments", in quotes'
    )
    parser.add_argument(
        "file",
        type=_path,
        metavar="FILE",
        help="CSV or other text, Excel, OpenDocument, Stata, SAS, SPSS, R, Parquet, Feather or "
        "Arrow, also zipped or gzipped; a folder of Parquet files; or - for standard input",
    )
    add = parser.add_argument_group("model").add_argument
    add(
        "--estimator",
        **_one_of("feiols", "fepois", "feols"),
        default="feiols",
        help="iterated OLS (default), Poisson, or linear",
    )
    add(
        "--method",
        **_one_of("auto", "within", "hdfe", "fd", "fd-hdfe"),
        help="how feiols treats the fixed effects (default: auto)",
    )
    add("--short", action="append", metavar="EFFECT", help="the fixed effect to difference")
    add("--weights", metavar="COLUMN", help="a weight for each row")
    add(
        "--weights-type",
        **_one_of("aweights", "fweights"),
        help="analytic (default), or counts of copies of each row",
    )
    add("--offset", metavar="COLUMN", help='added to the log of the mean, as in "log(population)"')
    add("--split", metavar="COLUMN", help="fit each value of this column apart")
    add("--fsplit", metavar="COLUMN", help="the same, after a fit of the whole sample")
    add(
        "--debias",
        action="store_const",
        const=True,
        help="remove the estimated bias that the fixed effects cause",
    )
    add(
        "--jackknife",
        nargs="?",
        const=True,
        type=_whole(0),
        metavar="N",
        help="correct the bias of 'within' by N half-sample splits (10 without N)",
    )
    add("--seed", type=_whole(0), metavar="N", help="for the jackknife's splits (default: 0)")


def _add_errors(parser: _Parser) -> None:
    add = parser.add_argument_group("standard errors").add_argument
    add("--cluster", action="append", metavar="COLUMNS", help='firm, "firm + year" or "a^b"')
    add(
        "--vcov",
        **_one_of(
            "iid", "hetero", "HC1", "HC2", "HC3", "CRV1", "CRV2", "CRV3", "NW", "DK", "conley"
        ),
        help="default: CRV1 on --cluster or on a differenced effect, else hetero",
    )
    add("--time-id", metavar="COLUMN", help="the period, for NW (Newey-West) and DK")
    add("--panel-id", metavar="COLUMN", help="the unit, for NW")
    add("--lag", type=_whole(0), metavar="N", help="lags, for NW and DK (Driscoll-Kraay)")
    add("--lat", metavar="COLUMN", help="the latitude in degrees, for conley")
    add("--lon", metavar="COLUMN", help="the longitude in degrees, for conley")
    add("--cutoff", type=float, metavar="KM", help="how far errors are correlated, for conley")


def _add_output(parser: _Parser) -> None:
    add = parser.add_argument_group("output").add_argument
    add(
        "--table",
        **_one_of("text", "md", "html", "tex", "csv"),
        help="print a table in place of the summary",
    )
    add(
        "--output",
        type=_path,
        metavar="FILE",
        help=f"also write a table, or the fit for hdfe_iols.load: {' '.join(OUTPUT_SUFFIXES)}",
    )
    # A float64 has no more digits to show.
    add("--digits", type=_whole(0, 17), metavar="N", help="decimals (default: summary 4, table 3)")


def _add_reading(parser: _Parser) -> None:
    add = parser.add_argument_group("reading FILE (detected unless given)").add_argument
    add(
        "--sheet",
        metavar="NAME",
        help="a workbook's sheet or an R file's data frame; or its number",
    )
    add("--encoding", metavar="NAME", help="such as utf-8, utf-16, cp1252 or shift_jis")
    add("--delimiter", metavar="CHAR", help="a character, or comma, semicolon, tab, pipe, space")
    add("--decimal", metavar="MARK", help="the decimal mark, '.' or ','")
    add("--header-line", type=_whole(1), metavar="N", help="the line or row that names the columns")
    add(
        "--na",
        action="append",
        default=[],
        metavar="TEXT",
        help="a value that means missing, such as -99; can be repeated",
    )


def _add_computing(parser: _Parser) -> None:
    add = parser.add_argument_group("computing").add_argument
    add(
        "--solver",
        **_one_of("accelerated", "two-phase"),
        help="for feiols: accelerated (default), or the paper's two-phase iteration",
    )
    add("--tol", type=float, metavar="X", help="how well the equations must hold (default: 1e-8)")
    add("--max-iter", type=_whole(1), metavar="N", help="give up after so many iterations")
    add("--threads", type=_whole(1), metavar="N", help="default: the job's cores")
    add("--scheduler", metavar="ADDRESS", help="fit Parquet data on this Dask cluster")


def _conflict(arguments: argparse.Namespace) -> str | None:
    """A flag that the others would leave without effect, or one that they need."""
    given = {name for name, value in vars(arguments).items() if value is not None}
    vcov = arguments.vcov or ""
    if arguments.estimator != "feiols" and (unused := given.intersection(FEIOLS_ONLY)):
        return f"--{min(unused)} applies to feiols, not to --estimator {arguments.estimator}"
    if arguments.estimator == "feols" and "debias" in given:
        return "--debias applies to feiols and fepois, since feols has no such bias"
    if {"debias", "jackknife"} <= given and arguments.jackknife:
        return "--debias and --jackknife remove the same bias; give one of them"
    if {"split", "fsplit"} <= given:
        return "--fsplit is --split with the whole sample added; give one of them"
    if "cluster" in given and vcov not in ("", "CRV1", "CRV2", "CRV3"):
        return f"--cluster goes with --vcov CRV1, CRV2 or CRV3, not {vcov}"
    if vcov.startswith("CRV") and "cluster" not in given:
        return f"--vcov {vcov} needs --cluster"
    if vcov in ("NW", "DK") and "time_id" not in given:
        return f"--vcov {vcov} needs --time-id"
    if vcov not in ("NW", "DK") and (unused := given & {"time_id", "panel_id", "lag"}):
        return f"--{min(unused).replace('_', '-')} needs --vcov NW or --vcov DK"
    if vcov == "conley" and (lacking := set(CONLEY) - given):
        return f"--vcov conley needs --{min(lacking)}"
    if vcov != "conley" and (unused := given.intersection(CONLEY)):
        return f"--{min(unused)} needs --vcov conley"
    if "weights_type" in given and "weights" not in given:
        return "--weights-type needs --weights"
    return None


def _one_of(*choices: str) -> dict[str, Any]:
    """Like argparse's `choices`, but in any case, and naming the nearest to a misspelt one."""

    def choose(word: str) -> str:
        for choice in choices:
            if choice.casefold() == word.casefold():
                return choice
        raise argparse.ArgumentTypeError(
            f"{word!r} is not known.{nearest(word, choices)} The choices are {', '.join(choices)}"
        )

    return {"type": choose, "metavar": "|".join(choices)}


def _path(word: str) -> Path:
    if not word:  # An unset shell variable, which Path would take for the working folder.
        raise argparse.ArgumentTypeError("the path is empty")
    # Shells leave ~ alone inside quotes and after --output=.
    return Path(os.path.expanduser(word))


def _whole(least: int, most: int | None = None) -> Callable[[str], int]:
    def whole(word: str) -> int:
        if word.isdecimal() and least <= int(word) and (most is None or int(word) <= most):
            return int(word)
        span = f"{least} or more" if most is None else f"from {least} to {most}"
        raise argparse.ArgumentTypeError(f"{word!r} must be a whole number, {span}")

    return whole
