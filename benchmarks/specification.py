"""The size and power of `contrast` and `reset_test`, and the bias of `park_test`.

python -m benchmarks.specification [size power effects park] [--draws N]
"""

from __future__ import annotations

import argparse
import functools
import warnings
import zlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

import hdfe_iols as hi
from benchmarks.markdown import table


class Design(NamedTuple):
    """Rows without an outcome. The column `index` is the log of their true mean."""

    data: pd.DataFrame
    formula: str
    cluster: str
    curved: str  # The continuous regressor, whose square the alternative adds to the index.


def firms(rng, count=500, years=8):
    """Larger firms have a larger x, and are likelier to be treated from the middle year on."""
    firm, year = np.divmod(np.arange(count * years), years)
    size = rng.normal(0, 0.7, count)[firm]
    x = 0.5 * size + rng.normal(0, 0.7, len(firm))
    treated = ((size + rng.normal(size=count)[firm] > 0) & (year >= years // 2)) * 1.0
    data = pd.DataFrame({"firm": firm, "year": year, "x": x, "treated": treated, "size": size})
    data["index"] = 0.6 + size + 0.4 / years * year + 0.3 * treated + 0.5 * x
    return Design(data, "y ~ treated + x | firm + year", "firm", "x")


def _pairs(rng, countries, years):
    """The places and agreements of `gravity_panel`, with country sizes of a wider spread."""
    data = hi.datasets.gravity_panel(countries, years, seed=int(rng.integers(1 << 30)))
    sizes = pd.Series(rng.normal(size=countries), data["exporter"].unique())
    data["size"] = data["exporter"].map(sizes) + data["importer"].map(sizes)
    data["log_dist"] = np.log(data["dist"] / 5_000)
    return data.assign(index=1 + data["size"] - data["log_dist"] + 0.3 * data["fta"])


def two_way(rng):
    data = _pairs(rng, 50, 2).query("year == 2001")
    return Design(data, "y ~ fta + log_dist | exporter + importer", "pair", "log_dist")


def three_way(rng):
    data = _pairs(rng, 25, 6)
    data["x"] = rng.normal(0, 0.7, len(data))
    data["index"] += 0.5 * data["x"]
    return Design(data, "y ~ fta + x | exporter^year + importer^year + pair", "pair", "x")


DESIGNS = {"Firms": firms, "Two-way gravity": two_way, "Three-way gravity": three_way}
# Each draws y with the given mean. The powers of their variances are 1 and 2.
NOISES = {
    "Poisson": lambda rng, mean: rng.poisson(mean),
    "Gamma": lambda rng, mean: (
        mean * rng.gamma(2, 0.5, len(mean)) * (rng.random(len(mean)) > 0.25) / 0.75
    ),
}
ALTERNATIVES = {
    "0.15·x²": lambda design: 0.15 * design.data[design.curved] ** 2,
    "0.15·x·size": lambda design: 0.15 * design.data[design.curved] * design.data["size"],
}


def samples(name, make, noise, draws, change=lambda design: 0) -> Iterator[Design]:
    """The seed is the cell's name and the draw's number."""
    for draw in range(draws):
        rng = np.random.default_rng([zlib.crc32(f"{name} {noise}".encode()), draw])
        design = make(rng)
        mean = np.exp(design.data["index"] + change(design)).to_numpy()
        yield design._replace(data=design.data.assign(y=NOISES[noise](rng, mean)))


def outcome(pvalue: Callable[[], float]) -> tuple[bool, bool]:
    """Whether a test rejects at 5%, and whether it warns. A refusal counts as a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            rejects = pvalue() < 0.05
        except hi.HdfeError:
            return False, True
    return rejects, any(issubclass(w.category, hi.EstimationWarning) for w in caught)


def three_tests(design: Design, kind: str) -> list[tuple[bool, bool]]:
    """The contrast, and RESET after iOLS and after PPML."""
    vcov = {kind: design.cluster}
    both = hi.compare(design.formula, design.data, vcov, shifts=(), threads=1)
    return [
        outcome(lambda: both.contrast().attrs["joint"]["pvalue"]),
        outcome(lambda: both["iOLS"].reset_test()["pvalue"]),
        outcome(lambda: both["PPML"].reset_test()["pvalue"]),
    ]


def rates(outcomes) -> list[str]:
    """For each test, the percentages that reject, that warn, and that reject without a warning."""
    rejects, warns = np.moveaxis(np.array(outcomes), 2, 0)
    shares = 100 * np.array([rejects, warns, rejects & ~warns]).mean(axis=1)
    return ["{:.1f} / {:.0f} / {:.1f}".format(*each) for each in shares.T]


TESTS = ["Contrast", "RESET, iOLS", "RESET, PPML"]


def size(draws: int) -> str:
    rows = []
    for name, make in DESIGNS.items():
        for noise in NOISES:
            for kind in ("CRV1", "CRV3"):
                # CRV3 is slower, and a second opinion, so it gets half of the draws.
                count = draws if kind == "CRV1" else -(-draws // 2)
                found = [three_tests(each, kind) for each in samples(name, make, noise, count)]
                rows.append([name, noise, kind, *rates(found)])
    return table("Size", ["Design", "Noise", "Errors", *TESTS], rows)


def power(draws: int) -> str:
    rows = []
    for name, make in DESIGNS.items():
        for noise in NOISES:
            for added, change in ALTERNATIVES.items():
                drawn = samples(name, make, noise, -(-draws // 8), change)
                rejects = np.array([three_tests(each, "CRV1") for each in drawn])[..., 0]
                rows.append([name, noise, added, *(f"{r:.0%}" for r in rejects.mean(axis=0))])
    return table("Power", ["Design", "Noise", "Left out", *TESTS], rows)


def _fits(design: Design) -> list[hi.Fit]:
    """With a trend for the years, and robust errors, since some designs have very few firms."""
    formula = "y ~ treated + x + year | firm"
    return [each(formula, design.data, "hetero", threads=1) for each in (hi.feiols, hi.fepois)]


def effects(draws: int) -> str:
    """RESET with the estimated effects in its index, on 4,000 rows in ever more firms."""
    rows = []
    for count in (10, 50, 500):
        make, cells = functools.partial(firms, count=count, years=4000 // count), []
        for noise in NOISES:
            cells += rates(
                [
                    [outcome(lambda f=f: f.reset_test(effects=True)["pvalue"]) for f in _fits(each)]
                    for each in samples(f"effects {count}", make, noise, -(-draws // 2))
                ]
            )
        rows.append([count, *cells])
    heads = [f"{noise}, {name}" for noise in NOISES for name in ("iOLS", "PPML")]
    return table("RESET with effects=True", ["Firms", *heads], rows)


def park(draws: int) -> str:
    """The mean estimate, and the percentages of intervals that miss and that miss unwarned."""
    rows = []
    for years, shrink in ((4, 1), (8, 1), (20, 1), (400, 1), (100, 100)):
        make, cells = functools.partial(firms, count=4000 // years, years=years), []
        for truth, noise in enumerate(NOISES, 1):
            drawn = samples(
                f"park {years}", make, noise, -(-draws // 4), lambda _, by=shrink: -np.log(by)
            )
            found = np.array([[_park(fit, truth) for fit in _fits(each)] for each in drawn])
            cells += [f"{m:.2f} ({a:.0%}, {b:.0%})" for m, a, b in found.mean(axis=0)]
        rows.append([years if shrink == 1 else f"{years}, with means ÷ {shrink}", *cells])
    heads = [f"{noise}, {name}" for noise in NOISES for name in ("iOLS", "PPML")]
    return table("Park's test", ["Rows a firm", *heads], rows)


def _park(fit: hi.Fit, truth: int) -> tuple[float, bool, bool]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        test = fit.park_test()
    misses = not test["2.5%"] <= truth <= test["97.5%"]
    return test["power"], misses, misses and not caught


STUDIES = {"size": size, "power": power, "effects": effects, "park": park}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; default: all")
    parser.add_argument("--draws", type=int, default=400, help="for the size; others take fewer")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(STUDIES):
        parser.error(f"unknown study {unknown.pop()!r}")
    warnings.simplefilter("ignore", hi.EstimationWarning)
    for name in arguments.studies or STUDIES:
        print(STUDIES[name](max(arguments.draws, 1)), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
