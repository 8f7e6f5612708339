"""The commands and their flags.

A new estimator is a row of `ESTIMATORS`, a new covariance one of `COVARIANCES`, and a new option
one of `FLAGS`. An estimator's own signature decides which of the options it takes.
"""

import argparse
import inspect
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

import hdfe_iols as hi
from hdfe_iols._cli.output import OUTPUT_SUFFIXES, show
from hdfe_iols._errors import InputError, nearest
from hdfe_iols._post.aggregate import BY, SCALES

# The flags that were typed, by the names of the library's keywords. Defaults stay in the library.
Given = Mapping[str, Any]

ESTIMATORS = {
    "feiols": "iterated OLS (default)",
    "fepois": "Poisson",
    "fepml": "a variance between those two",
    "fenegbin": "negative binomial",
    "feols": "linear",
    "recommend": "chosen for the data",
}
# For each --vcov, the flags that it needs and the others that it takes.
COVARIANCES: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    **dict.fromkeys(("iid", "hetero", "HC1", "HC2", "HC3"), ((), ())),
    **dict.fromkeys(("CRV1", "CRV2", "CRV3"), (("cluster",), ())),
    **dict.fromkeys(("NW", "DK"), (("time_id",), ("panel_id", "lag"))),
    "conley": (("lat", "lon", "cutoff"), ()),
}
_EXCLUSIVE = {
    ("debias", "jackknife"): "--debias and --jackknife remove the same bias",
    ("dyadic", "vcov"): "--dyadic and --vcov each choose the errors",
    ("dyadic", "cluster"): "--dyadic and --cluster each choose the errors",
    ("split", "fsplit"): "--fsplit is --split with the whole sample added",
}
_ABOUT = "Iterated OLS and 2SLS with high-dimensional fixed effects, for outcomes with zeros."
_EXAMPLES = """\
examples:
  hdfe-iols fit "y ~ x | firm + year" panel.csv --cluster firm
  hdfe-iols recommend "y ~ x | firm + year" panel.csv
  hdfe-iols fit "y ~ x | firm + year | price ~ cost" panel.dta --output table.tex
  hdfe-iols fit "trade ~ fta | exporter^year + importer^year + pair" parquet_folder

A formula is Python code, so it must come from a trusted source. Data is never run."""


class UsageError(InputError):
    """The words on the command line do not make a command."""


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


def _whole(least: int, most: int | None = None) -> dict[str, Any]:
    def whole(word: str) -> int:
        if word.isdecimal() and least <= int(word) and (most is None or int(word) <= most):
            return int(word)
        span = f"{least} or more" if most is None else f"from {least} to {most}"
        raise argparse.ArgumentTypeError(f"{word!r} must be a whole number, {span}")

    return {"type": whole, "metavar": "N"}


def _number(word: str) -> float | str:
    """A number, or else the word, for the estimator to judge."""
    try:
        return float(word)
    except ValueError:
        return word


def _correction(word: str) -> tuple[str, bool | str]:
    """An argument of `hdfe_iols.ssc` and its value, from such text as "k_adj=False"."""
    name, _, value = word.partition("=")
    name = _one_of(*inspect.signature(hi.ssc).parameters)["type"](name)
    return name, {"true": True, "false": False}.get(value.lower(), value)


def _text(metavar: str, **settings: Any) -> dict[str, Any]:
    return {"metavar": metavar, **settings}


def _column(role: str) -> dict[str, Any]:
    """A flag that names columns. Their `role` in the model tells how to read them (`Wanted.of`)."""
    return _text("COLUMN", role=role)


_REPEATED = {"action": "append"}
_SWITCH = {"action": "store_const", "const": True}
# By section of the help, each flag's settings for argparse and its help. The estimator gets the
# flags of KEYWORDS as keywords, and each flag of "after the fit" calls that method of the fit.
FLAGS: dict[str, dict[str, tuple[dict[str, Any], str]]] = {
    "model": {
        "estimator": (_one_of(*ESTIMATORS), ", ".join(ESTIMATORS.values())),
        "where": (_text("CONDITION") | _REPEATED, 'the rows to use, as in "year >= 2000"'),
    },
    "estimation": {
        "method": (_one_of("auto", "within", "hdfe", "fd", "fd-hdfe"), "for feiols; default: auto"),
        "short": (_text("EFFECT") | _REPEATED, "the fixed effect to difference"),
        "kappa": (_text("X", type=_number), "for fepml: in the variance; default: estimate"),
        "power": (_text("X", type=_number), "for fepml: from 1 to 2, or estimate"),
        "weights": (_column("computed"), "a weight for each row"),
        "weights_type": (_one_of("aweights", "fweights"), "analytic (default), or frequencies"),
        "offset": (_column("computed"), 'added to the log of the mean, as in "log(population)"'),
        "panel": (_text("COLUMN", nargs="+", action="extend"), "unit,time: for l(), f() and d()"),
        "time_step": (_text("STEP"), 'of the panel, such as 2 or "3 months"'),
        "split": (_column("shown"), "fit each value of this column apart"),
        "fsplit": (_column("shown"), "the same, after a fit of the whole sample"),
        "debias": (_SWITCH, "remove the estimated bias that the fixed effects cause"),
        "jackknife": (_whole(0) | {"nargs": "?", "const": True}, "by N splits, or 10 without N"),
        "seed": (_whole(0), "for the jackknife's splits (default: 0)"),
        "solver": (_one_of("accelerated", "two-phase"), "for feiols; two-phase is the paper's"),
        "tol": (_text("X", type=float), "how well the equations must hold (default: 1e-8)"),
        "max_iter": (_whole(1), "give up after so many iterations"),
        "threads": (_whole(1), "default: the job's cores"),
    },
    "standard errors": {
        "vcov": (_one_of(*COVARIANCES), "default: CRV1 (--cluster, --short) or hetero"),
        "cluster": (_column("groups") | _REPEATED, 'firm, "firm + year" or "a^b"'),
        "dyadic": (_column("shown"), '"exporter + importer": links rows that share a member'),
        "time_id": (_column("times"), "the period, for NW (Newey-West) and DK"),
        "panel_id": (_column("groups"), "the unit, for NW"),
        "lag": (_whole(0), "lags, for NW and DK (Driscoll-Kraay)"),
        "lat": (_column("computed"), "the latitude in degrees, for conley"),
        "lon": (_column("computed"), "the longitude in degrees, for conley"),
        "cutoff": (_text("KM", type=float), "how far errors are correlated, for conley"),
        "ssc": (_text("NAME=VALUE", type=_correction) | _REPEATED, "such as k_adj=False"),
    },
    "after the fit": {
        "bootstrap": (_SWITCH, "also print wild cluster bootstrap p-values and intervals"),
        "anderson_rubin": (_SWITCH, "also print a test and a set that allow for weak instruments"),
        "aggregate": (_one_of(*BY), "also print these averages of sunab() or etwfe()"),
        "pretrend_test": (_SWITCH, "also test that their effects are zero before treatment"),
        "effective_clusters": (_SWITCH, "also print how many clusters carry each coefficient"),
        "ritest": (_text("TERM"), "also print a randomisation test of this treatment"),
    },
    "output": {
        "table": (_one_of("text", "md", "html", "tex", "csv"), "print it in place of the summary"),
        "output": (_text("FILE", type=_path), f"also write {' '.join(OUTPUT_SUFFIXES)}"),
        "digits": (_whole(0, 17), "decimals (default: summary 4, table 3)"),  # A float64 has 17.
        "scale": (_one_of(*SCALES), "of --aggregate (default: log)"),
    },
    "reading FILE": {
        "sheet": (_text("NAME"), "a workbook's sheet or an R file's data frame; or its number"),
        "encoding": (_text("NAME"), "such as utf-8, utf-16, cp1252 or shift_jis"),
        "delimiter": (_text("CHAR"), "a character, or comma, semicolon, tab, pipe, space"),
        "decimal": (_text("MARK"), "the decimal mark, '.' or ','"),
        "header_line": (_whole(1), "the line or row that names the columns"),
        "na": (_text("TEXT") | _REPEATED, "a value that means missing, such as -99; repeatable"),
    },
    "computing": {"scheduler": (_text("ADDRESS"), "fit Parquet data on this Dask cluster")},
}
KEYWORDS = FLAGS["estimation"]
SETTINGS = {name: own for flags in FLAGS.values() for name, (own, _) in flags.items()}


def spelled(name: str) -> str:
    """The flag for a keyword: --max-iter for max_iter."""
    return "--" + name.replace("_", "-")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # With abbreviations, a flag added later could change what a saved command means.
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings
        )
        self.add_argument("--version", action="version", version=f"hdfe-iols {hi.__version__}")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        known, unknown = super().parse_known_args(args, namespace)
        for flag in (word.partition("=")[0] for word in unknown if word.startswith("-")):
            self.error(f"{flag} is not known.{nearest(flag, self._option_string_actions)}")
        if unknown:
            self.error(f"{unknown[0]!r} is one word too many. Quote whatever holds spaces.")
        return known, unknown

    def error(self, message: str) -> NoReturn:
        end = "" if message.endswith((".", "?")) else "."
        raise UsageError(f"{message.removeprefix('argument ')}{end} See '{self.prog} --help'.")

    def _print_message(self, message: str, file: Any = None) -> None:
        show(message)


def parse_arguments(argv: Sequence[str] | None) -> dict[str, Any]:
    """The command and the flags that were typed. Flags that conflict are refused."""
    parser = _Parser(prog="hdfe-iols", description=_ABOUT, epilog=_EXAMPLES)
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    fit = commands.add_parser(
        "fit",
        aliases=["recommend"],
        help="fit a model to a file; 'hdfe-iols fit --help' lists the options",
        usage="hdfe-iols fit FORMULA FILE [options]",
        description="Fit a model to a file, and print its summary or a table.",
        epilog=_EXAMPLES,
        prog="hdfe-iols fit",
    )
    about_formula = '"y ~ x | effects | endogenous ~ instruments", in quotes'
    fit.add_argument("formula", metavar="FORMULA", help=about_formula)
    about_file = (
        "CSV or other text, Excel, OpenDocument, Stata, SAS, SPSS, R, Parquet, Feather or "
        "Arrow, also zipped or gzipped; a folder of Parquet files; or - for standard input"
    )
    fit.add_argument("file", type=_path, metavar="FILE", help=about_file)
    for title, flags in FLAGS.items():
        section = fit.add_argument_group(title)
        for name, (settings, about) in flags.items():
            settings = {key: value for key, value in settings.items() if key != "role"}
            section.add_argument(spelled(name), help=about, **settings)
    about_demo = "fit a simulated panel of a million rows, and compare with the truth"
    demo = commands.add_parser("demo", help=about_demo, description=about_demo.capitalize() + ".")
    demo.add_argument("--threads", help="default: the job's cores", **_whole(1))

    given = {name: v for name, v in vars(parser.parse_args(argv)).items() if v is not None}
    if given.get("command") == "recommend":
        given = {"estimator": "recommend"} | given | {"command": "fit"}
    if "output" in given and given["output"].suffix.lower() not in OUTPUT_SUFFIXES:
        fit.error(f"--output {str(given['output'])!r} must end in {', '.join(OUTPUT_SUFFIXES)}")
    if "command" not in given:
        parser.print_help()
        parser.exit()
    for conflict in without_effect(given).values():
        fit.error(conflict)
    for needed in COVARIANCES[given.get("vcov", "hetero")][0]:
        if needed not in given:
            fit.error(f"--vcov {given['vcov']} needs {spelled(needed)}")
    return given


def without_effect(given: Given) -> dict[str, str]:
    """The flags that the others leave without effect, each with a sentence that says why."""
    estimator, vcov = given.get("estimator", "feiols"), given.get("vcov", "CRV1")
    reasons = {}
    for name in given:
        estimators = [e for e in ESTIMATORS if name in inspect.signature(getattr(hi, e)).parameters]
        if name in KEYWORDS and estimators and estimator not in estimators:
            reasons[name] = f"applies to {' and '.join(estimators)}, not to --estimator {estimator}"
        kinds = [kind for kind, (needs, takes) in COVARIANCES.items() if name in needs + takes]
        if kinds and vcov not in kinds:
            reasons[name] = f"{'needs' if vcov == 'CRV1' else 'goes with'} --vcov {'|'.join(kinds)}"
    for name, needed in (("weights_type", "weights"), ("scale", "aggregate")):
        if name in given and needed not in given:
            reasons[name] = f"needs --{needed}"
    reasons = {name: f"{spelled(name)} {reason}" for name, reason in reasons.items()}
    for pair, reason in _EXCLUSIVE.items():
        if all(map(given.get, pair)):
            reasons |= dict.fromkeys(pair, f"{reason}; give one of them")
    return reasons
