"""Describe the installed package's interface, and run a program that uses it.

tests/test_released.py holds today's package to what this script recorded from release 0.1.0. With
that release first on the path, `python tests/released/record.py` writes the two files again.
"""

import contextlib
import inspect
import io
import json
import re
import tempfile
import warnings
from pathlib import Path

import numpy as np

import hdfe_iols as hi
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
        "first_stage": iv.first_stage,
        "first_stage_tidy": iv.first_stage_tidy(),
        "overid_test": iv.overid_test(),
        "fixef": fit.fixef()["year"],
        "predict": firms.assign(p=fit.predict(firms), e=fit.resid())[["p", "e"]].head(20),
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


def results():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        numbers = {}
        for name, table in tables().items():
            frame = table.to_frame() if table.ndim == 1 else table
            numbers[name] = {
                "rows": [str(label) for label in frame.index],
                "columns": [str(label) for label in frame.columns],
                "values": frame.to_numpy(float).tolist(),
            }
        return {"numbers": numbers, "texts": texts()}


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
    write("interface.json", interface())
    write("results.json", results())
