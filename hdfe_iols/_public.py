"""Errors for unknown options and attributes, which tell users of pyfixest what to write here."""

from __future__ import annotations

import functools
import inspect
import sys
from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar, cast

from hdfe_iols._errors import InputError, nearest

Function = TypeVar("Function", bound=Callable[..., Any])


class UnknownOptionError(InputError, TypeError):
    """Python raises TypeError for an unknown keyword, and callers may expect either."""


def public(advice: Mapping[str, str] | None = None) -> Callable[[Function], Function]:
    """Refuse an unknown option with a remedy, and default `context` to the caller's names.

    `advice` maps the options of other packages to a sentence that says what to write here. Any
    other unknown option is answered with the nearest of the function's own.
    """

    def decorate(function: Function) -> Function:
        known = inspect.signature(function).parameters

        @functools.wraps(function)
        def call(*positional: Any, **keywords: Any) -> Any:
            for name in keywords:
                if name not in known:
                    remedy = (
                        f" {advice[name]}" if advice and name in advice else nearest(name, known)
                    )
                    raise UnknownOptionError(f"{function.__name__} has no option {name!r}.{remedy}")
            if "context" in known and not isinstance(keywords.get("context"), Mapping):
                caller = sys._getframe(1)
                keywords["context"] = ChainMap(caller.f_locals, caller.f_globals)
            return function(*positional, **keywords)

        return cast(Function, call)

    return decorate


_FIRST_STAGE = "Use fit.first_stage for the F statistics, and first_stage_tidy() for the slopes."
_EVENT_STUDY = "Write sunab(cohort, period) in the formula, then use aggregate() or iplot()."
_DATA = "Use hdfe_iols.datasets.firm_panel() or gravity_panel()."

OF_MODULE = {
    "get_ssc": "Use hdfe_iols.ssc().",
    "get_data": _DATA,
    "get_worker_panel": _DATA,
    "feglm": "Use fepois for Poisson, feiols for the gamma loss, fepml between them, or feols.",
    "event_study": _EVENT_STUDY,
    "SaturatedEventStudy": _EVENT_STUDY,
    "report": "Use hdfe_iols.etable, summary, coefplot and iplot.",
    "estimation": "Use hdfe_iols.feiols, fepois and feols.",
    "errors": "The errors are hdfe_iols.InputError, NoSolutionError and ConvergenceError.",
    "demean": "Use hdfe_iols.Demeaner(data, 'firm + year').demean().",
    **dict.fromkeys(["Feols", "Fepois", "Feiv"], "Every result is a hdfe_iols.Fit."),
    "FixestMulti": "Several results are a hdfe_iols.Fits.",
}

OF_FIT = {
    "wildboottest": "Use bootstrap().",
    "get_performance": "Use stats().",
    "get_inference": "Use tidy().",
    "IV_Diag": _FIRST_STAGE,
    "IV_weakness_test": _FIRST_STAGE,
    "eff_F": _FIRST_STAGE,
    "_f_stat_1st_stage": _FIRST_STAGE,
    "_model_1st_stage": _FIRST_STAGE,
    "iplot_aggregate": "Use iplot(), with by='cohort' for the cohorts.",
    "n_separation_na": "Use fit.dropped, which counts the rows left out by reason.",
    "na_index": "Use fit.sample, a mask of the rows that were used.",
    "deviance": "Use stats()['deviance'].",
    # pyfixest's own tutorials read these private attributes.
    **{f"_{key}": f"Use stats()[{key!r}]." for key in ("rmse", "r2", "adj_r2", "r2_within")},
    "_N": "Use fit.nobs.",
    "_fml": "Use fit.fml.",
    "_beta_hat": "Use coef().",
    "_coefnames": "Use coef().index.",
    "_se": "Use se().",
    "_vcov": "Use vcov().",
    "_u_hat": "Use resid().",
    "_collin_vars": "Use fit.dropped_terms.",
}

OF_FITS = {
    "vcov": "Results never change here: use fits = fits.with_vcov(...).",
    "wildboottest": "Use bootstrap() on each fit.",
}

OF_ETABLE = {
    "feorder": "Fixed effects are listed in the order of the formulas.",
    "stats_order": "Rows of custom_model_stats come first; model_stats orders the others.",
    "show_se_type": "Use model_stats=, with or without 'se_type'.",
    "print_tex": "Use print(etable(models, 'tex')).",
    "filename": "Use file_name=.",
    "tab_width": "Use tex_style={'tab_width': ...}.",
    "texlocation": "Use tex_style={'texlocation': ...}.",
    "first_col_width": "Use tex_style={'first_col_width': ...}.",
    "full_width": "Use gt_style={'table_width': '100%'}.",
}


def missing_attribute(
    owner: str, name: str, advice: Mapping[str, str], known: Iterable[str]
) -> AttributeError:
    """The error for a name that `owner` lacks, with our own spelling or the nearest one."""
    remedy = ""
    if name in advice:
        remedy = f" {advice[name]}"
    elif not name.startswith("_"):
        remedy = nearest(name, (choice for choice in known if not choice.startswith("_")))
    return AttributeError(f"{owner} has no attribute {name!r}.{remedy}")
