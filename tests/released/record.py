"""Describe the installed package's interface, and run a program that uses it.

tests/test_released.py holds today's package to what this script recorded from the releases:
results.json from commit 206290c, and interface.json and later.json from commit 08e4e7a. With a
release's root first on the path, `python tests/released/record.py NAME...` writes them again.
"""

import contextlib
import inspect
import io
import json
import re
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import hdfe_iols as hi
from benchmarks.designs import DESIGNS
from benchmarks.graphs import graph
from hdfe_iols._cli import main

FOLDER = Path(__file__).parent


def command_output(*words):
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
        main(list(words))
    return printed.getvalue()


def arguments(function):
    """Each as "name" or "name=default", with those that can be given by position apart."""
    found = {"positional": [], "keyword": []}
    for name, argument in inspect.signature(function).parameters.items():
        text = name if argument.default is argument.empty else f"{name}={argument.default!r}"
        if argument.kind is argument.POSITIONAL_OR_KEYWORD:
            found["positional"].append(text)
        else:
            found["keyword"].append(f"**{name}" if argument.kind is argument.VAR_KEYWORD else text)
    return found


def members(instance):
    """The arguments of each public method, and None for each other public attribute."""
    found = {}
    for name in dir(instance):
        if not name.startswith("_"):
            member = inspect.getattr_static(instance, name)
            found[name] = arguments(getattr(instance, name)) if inspect.isfunction(member) else None
    return found


def flags(command):
    """Each flag in the command's help, with its choices."""
    listed = re.findall(
        r"(?m)^  (?:-\w, )?(--[\w-]+)(?: (\S+\|\S+))?", command_output(command, "-h")
    )
    return {flag: choices.split("|") if choices else [] for flag, choices in listed}


def interface():
    data = hi.datasets.firm_panel(60, 4)
    with warnings.catch_warnings(action="ignore"):
        comparison = hi.compare("patents ~ treated", data)
    exported = {name: getattr(hi, name) for name in hi.__all__}
    exported |= {f"datasets.{name}": getattr(hi.datasets, name) for name in hi.datasets.__all__}
    return {
        "names": sorted(exported),
        "functions": {n: arguments(f) for n, f in exported.items() if inspect.isfunction(f)},
        "bases": {
            name: [base.__name__ for base in kind.__mro__ if not base.__name__.startswith("_")]
            for name, kind in exported.items()
            if inspect.isclass(kind)
        },
        "members": {
            "Fit": members(comparison[0]),
            "Fits": members(hi.Fits(comparison)),
            "compare()": members(comparison),
            "ssc()": members(hi.ssc()),
            "Demeaner": members(hi.Demeaner(data, "firm")),
        },
        "flags": {command: flags(command) for command in ("fit", "demo")},
    }


def tables():
    """What a user's program would compute, as labelled series and frames."""
    firms, trade = hi.datasets.firm_panel(150, 6), hi.datasets.gravity_panel(12, 5)
    firms = firms.assign(w=1 + firms.firm % 3, size=np.log(firms.rd), kind=firms.firm % 4)
    model, by_firm = "patents ~ treated + log(rd) | firm + year", {"CRV1": "firm"}
    instrumented = "sales ~ treated | firm + year | log_price ~ cost + tax"
    gravity = "trade ~ fta | exporter^year + importer^year + pair"
    serial = {"time_id": "year", "panel_id": "firm", "lag": 1}

    fit, iv = hi.feiols(model, firms), hi.feiols(instrumented, firms, by_firm)
    fits = {
        "default": fit,
        **{m: hi.feiols(model, firms, by_firm, method=m) for m in ("hdfe", "fd", "fd-hdfe")},
        "two-phase": hi.feiols(model, firms, solver="two-phase"),
        "jackknife": hi.feiols(model, firms, jackknife=2, seed=1),
        "no effects": hi.feiols("patents ~ treated * log(rd) + C(kind)", firms),
        "aweights": hi.feiols(model, firms, weights="w"),
        "fweights": hi.feiols(model, firms, "hetero", weights="w", weights_type="fweights"),
        "offset": hi.feiols("patents ~ treated | firm + year", firms, offset="size"),
        "events": hi.feiols("patents ~ i(year, ever_treated, ref=2003) | firm + year", firms),
        "gravity": hi.feiols(gravity, trade, {"CRV1": "pair"}),
        "i2SLS": iv,
        "PPML": hi.fepois(model, firms, by_firm),
        "OLS": hi.feols(model, firms),
        "OLS, CRV3": hi.feols("patents ~ treated + log(rd)", firms, {"CRV3": "industry"}),
        "2SLS": hi.feols(instrumented, firms, "iid"),
        "iid": fit.with_vcov("iid"),
        "two ways": fit.with_vcov({"CRV1": "industry + year"}),
        "NW": fit.with_vcov("NW", serial),
        "DK": fit.with_vcov("DK", {"time_id": "year"}),
        "ssc": fit.with_vcov(ssc=hi.ssc(k_fixef="full", G_adj=False)),
        "stepwise": hi.fepois("patents + sales ~ csw(treated, log(rd)) | firm", firms),
        "split": hi.fepois("patents ~ treated | firm", firms, split="kind"),
        "compare": hi.compare(model, firms, extensive=True, intensive=True),
    }
    return {name: one.tidy() for name, one in fits.items()} | {
        "confint": fit.confint(0.1),
        "effects": fit.effects(),
        "vcov": fit.vcov("hetero"),
        "wald_test": fit.wald_test("treated = `log(rd)`"),
        "first_stage": iv.first_stage.iloc[:, :5],  # Later columns follow the released ones.
        "first_stage_tidy": iv.first_stage_tidy(),
        "overid_test": iv.overid_test(),
        "fixef": fit.fixef()["year"],
        "predict": firms.assign(p=fit.predict(firms), e=fit.resid())[["p", "e"]].head(20),
    }


def later_tables():
    """Graphs that take the iterative routes, and the features that came with the second release."""
    cases = {name: design(30_000) for name, design in DESIGNS.items()}
    cases |= {f"graph {seed}": graph(12_000, seed) for seed in (2, 3, 4, 6)}
    found = {}
    for name, (data, formula, cluster) in cases.items():
        for function in (hi.feiols, hi.fepois, hi.feols):
            fit = function(formula, data, {"CRV1": cluster})
            found[f"{name}, {function.__name__}"] = fit.tidy().iloc[:3, :2].assign(n=fit.nobs)

    firms = hi.datasets.firm_panel(150, 6)
    firms = firms.assign(cohort=np.choose(firms.firm % 3, [2003, 2005, 9999]))
    fit = hi.fepois("patents ~ treated + log(rd) | firm + year", firms, {"CRV1": "firm"})
    staggered = hi.feiols("patents ~ sunab(cohort, year) | firm + year", firms)
    return found | {
        "debias": fit.debias().tidy(),
        **{kind: fit.with_vcov({kind: "industry"}).tidy() for kind in ("CRV2", "CRV3")},
        **{kind: fit.with_vcov(kind).tidy() for kind in ("HC2", "HC3")},
        "lincom": fit.lincom("treated + `log(rd)`", percent=True),
        "stats": fit.stats(),
        "reset_test": fit.reset_test().drop("df2"),
        "park_test": fit.park_test(),
        "sunab": staggered.tidy(),
        "aggregate": staggered.aggregate("att"),
    }


def texts():
    """What must not change at all."""
    firms, model = hi.datasets.firm_panel(150, 6), "patents ~ treated + log(rd) | firm + year"
    fit = hi.feiols(model, firms)
    with tempfile.TemporaryDirectory() as folder:
        firms.to_csv(path := f"{folder}/firms.csv", index=False)
        printed = command_output("fit", model, path, "--cluster", "industry", "--table", "csv")
    return {
        "facts": [fit.nobs, fit.method, fit.short, fit.fml, fit.dropped, int(fit.sample.sum())],
        "history": list(fit.history.columns),
        "etable": hi.etable([fit, hi.fepois(model, firms)], "csv", notes="-"),
        "command": printed.splitlines()[:-1],
    }


def numbers(compute):
    with warnings.catch_warnings(action="ignore"):
        frames = {name: t.to_frame() if t.ndim == 1 else t for name, t in compute().items()}
    return {
        name: {
            "rows": [str(label) for label in frame.index],
            "columns": [str(label) for label in frame.columns],
            "values": frame.to_numpy(float).tolist(),
        }
        for name, frame in frames.items()
    }


def results():
    with warnings.catch_warnings(action="ignore"):
        return {"numbers": numbers(tables), "texts": texts()}


def later():
    return {"numbers": numbers(later_tables)}


def write(name, sections):
    """One entry a line, so that the file can be read and compared."""
    parts = []
    for title, section in sections.items():
        body = json.dumps(section)
        if isinstance(section, dict):
            entries = (
                f"  {json.dumps(key)}: {json.dumps(entry)}" for key, entry in section.items()
            )
            body = "{\n" + ",\n".join(entries) + "\n}"
        parts.append(f'"{title}": {body}')
    (FOLDER / name).write_text("{\n" + ",\n".join(parts) + "\n}\n")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        write(f"{name}.json", globals()[name]())
