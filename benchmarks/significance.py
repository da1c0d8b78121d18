"""The level, power and speed of the tests, by seeded simulation.

    python benchmarks/significance.py level designs power responses shortcuts classical
    python benchmarks/significance.py tables interactions subsamples speed

Name any of those studies. Those of the second line read the communities in ``../shared/data``, and
`speed` runs vegan and mvabund if R has them.
"""

from __future__ import annotations

import argparse
import shutil
import subprocess
import timeit
import warnings
import zlib
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from communities import Setting as S
from communities import rda_pvalue

from rrvglm import RRVGLM, families

# With 39 or 99 permutations a test at 5% has exactly that level. Fewer cost power.
LEVEL_PERM, POWER_PERM = 39, 99
KINDS = "counts", "lognormal", "presences", "gaussian", "classes"
LEVEL = [
    S(kind, test, n) for kind in KINDS for test in ("model", "term", "axis") for n in (20, 200)
]
EFFORT = S("poisson", "term", 30, latent=0, x3="factor", twist="effort")
DESIGNS = [
    *(S("counts", test, 40, twist="strata") for test in ("model", "term", "axis")),
    *(S("counts", test, 40, twist="totals") for test in ("model", "term", "axis")),
    *(S("counts", "term", 40, twist=t) for t in ("exposure", "depth", "missing", "controls")),
    *(S("counts", "term", 60, twist=t) for t in ("groups", "both")),
    *(S("gaussian", "term", 40, twist=t) for t in ("strata", "weights", "missing", "groups")),
    *(S("counts", "term", 50, x3=x3) for x3 in ("factor", "product")),
    S("lognormal", "term", 200, x3="product"),
    S("lognormal", "model", 200, twist="depth"),
    S("presences", "term", 40, twist="strata"),
    S("reads", "term", 40, twist="totals"),
    S("biomass", "term", 40, twist="weights"),
    S("counts", "axis", 50, rank=2),
    S("gaussian", "axis", 50, rank=2),
    *(S(kind, "term", 50, x3="skewed", twist="spread") for kind in ("counts", "gaussian")),
    *(S("cover", test, 24) for test in ("term", "axis")),
    EFFORT,
]
SHORTCUTS = [
    S("gaussian", "term", 20, latent=0.2),
    S("gaussian", "axis", 50, m=6),
]
POWER = [
    S("counts", "model", 20, 0.4),
    S("counts", "term", 30, 0.35),
    S("counts", "term", 30, 0.25, latent=0),
    S("counts", "axis", 30, 0.35),
    S("counts", "term", 30, 0.4, on="latent"),
    S("counts", "model", 30, 0.3, on="common", latent=0.3, level=(0, 2)),
    S("lognormal", "model", 30, 0.22, latent=0, level=(2, 1)),
    S("lognormal", "term", 200, 0.12),
    S("presences", "model", 100, 0.22),
    S("presences", "term", 30, 0.55),
    S("gaussian", "term", 20, 0.45),
    S("classes", "term", 100, 0.6),
    S("counts", "term", 50, 0.35, level=(-2, 1)),
    S("counts", "term", 50, 0.5, on="rare", latent=0.3, level=(0, 2)),
    S("counts", "term", 30, 0.35, twist="exposure"),
    S("counts", "term", 30, 0.45, twist="totals"),
    S("cover", "term", 24, 0.35),
]
RESPONSES = [
    *(S(kind, "term", 30) for kind in ("counts", "presences", "gaussian", "classes")),
    *(S(kind, "term", 60, twist="groups") for kind in ("counts", "gaussian")),
    EFFORT,
]
CLASSICAL = [
    *(S(kind, "axis", n) for kind in ("lognormal", "presences", "gaussian") for n in (30, 200)),
    S("counts", "axis", 30),
    S("classes", "axis", 200),
    *(S("quasi", "axis", n, latent=0, m=8) for n in (30, 200)),
    *(S(kind, "axis", 200, latent=0, level=(1, 0.5)) for kind in ("poisson", "gaussian")),
]
BEETLES = "pH + Org + Moist + Canopyheight + Elevation + Management"
# The number of predictors, the usual terms, and the family.
TABLES = {
    "dune": (5, "A1 + C(Moisture) + Management", sm.families.Poisson),
    "varespec": (14, "Al + P + K", lambda: sm.families.Tweedie(var_power=1.5)),
    "pyrifos": (3, "C(dose):C(week)", sm.families.Gaussian),
    "ants": (5, "Bare.ground + Canopy.cover + Shrub.cover + Volume.lying.CWD + Feral.mammal.dung",
             families.NegativeBinomial),
    "beetles": (22, BEETLES, families.NegativeBinomial),
    "microbes": (6, "SOM + pH + Phosp", families.NegativeBinomial),
}  # fmt: skip
# A table, its family, and the value that stands for all of a plot.
SUBSAMPLES = [
    *((name, TABLES[name][2], 1) for name in ("dune", "ants", "beetles", "microbes", "varespec")),
    ("varespec", lambda: families.Beta(var_power=2), 100),
]
SUBSAMPLE_ROWS = 15  # so few that a real effect is missed about as often as it is found


def generator(name: object) -> np.random.Generator:
    return np.random.default_rng(zlib.crc32(str(name).encode()))


def watched(function: Callable[..., Any], *args: Any) -> tuple[Any, bool]:
    """Return what a function returns, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(*args), bool(caught)


def rejections(setting: S, runs: int, n_perm: int, *tests: Callable[..., float]) -> np.ndarray:
    """Return whether each run rejects at 5%, with a column for each test."""
    rng = generator(setting)
    samples = (setting.draw(rng) for _ in range(runs))
    return np.array([[test(setting, s, n_perm, rng) for test in tests] for s in samples]) <= 0.05


def level(runs: int, settings: list[S]) -> None:
    print("rejects; warns; rejects in silence; finds the true axes; rejects when it has")
    for setting in settings:
        rng, found = generator(setting), []
        for _ in range(runs):
            table, warned = watched(setting.anova, setting.draw(rng), LEVEL_PERM, rng)
            small = table["pvalue"] <= 0.05
            row = setting.rank if setting.test == "axis" else "model"
            found.append((small.get(row, False), warned, small.drop(row, errors="ignore").all()))
        rejects, warns, reached = np.array(found).T
        shares = [rejects.mean(), warns.mean(), (rejects & ~warns).mean()]
        shares += [reached.mean(), rejects[reached].mean()] * (setting.test == "axis")
        print(f"{percentages(shares):35} {setting}", flush=True)


def percentages(shares: Iterable[float]) -> str:
    return " ".join(f"{share:6.1%}" for share in shares)


def compared(found: np.ndarray) -> str:
    """Give the shares of runs in which two tests reject, and their difference with its error."""
    gain = found @ [1.0, -1.0]
    error = gain.std() / len(gain) ** 0.5
    return f"{percentages(found.mean(axis=0))}  {gain.mean():+6.1%} ± {error:.1%}"


def power(runs: int) -> None:
    print(" anova    rda  difference")
    for setting in POWER:
        found = rejections(setting, runs, POWER_PERM, S.pvalue, S.rda_pvalue)
        print(f"{compared(found)}  {setting}", flush=True)


def shortcuts(runs: int) -> None:
    print(" anova    rda")
    for setting in SHORTCUTS:
        found = rejections(setting, runs, LEVEL_PERM, S.pvalue, S.rda_shortcut_pvalue)
        print(f"{percentages(found.mean(axis=0))}  {setting}", flush=True)


def responses(runs: int) -> None:
    print("some response has an adjusted p-value of 5% or less; warns")
    for setting in RESPONSES:
        rng, test, found = generator(setting), partial(setting.anova, responses=True), []
        for _ in range(runs):
            table, warned = watched(test, setting.draw(rng), LEVEL_PERM, rng)
            found.append((table["pvalue_adjusted"].min() <= 0.05, warned))
        print(f"{percentages(np.mean(found, axis=0))}  {setting}", flush=True)


def rank_pvalue(model: RRVGLM, scale: str | None) -> float:
    return model.rank_test(1, scale=scale)["pvalue"][1]


def wald_pvalue(model: RRVGLM, scale: str | None) -> float:
    return model.fit(1, n_starts=1, scale=scale).wald_test("x3").pvalue


def large_sample(setting: S, runs: int, test: Callable[..., float]) -> np.ndarray:
    """Return the shares of runs that reject at 5%, that warn, and that reject in silence."""
    rng, found = generator(setting), []
    for _ in range(runs):
        model = setting.model(setting.draw(rng))
        try:
            pvalue, warned = watched(test, model, "X2" if setting.kind == "quasi" else None)
        except ValueError:
            # A refusal, as for separation, counts as a warning.
            pvalue, warned = 1.0, True
        found.append((pvalue <= 0.05, warned, pvalue <= 0.05 and not warned))
    return np.mean(found, axis=0)


def classical(runs: int) -> None:
    print("For rank_test and then wald_test: rejects, warns or refuses, rejects in silence")
    for setting in CLASSICAL:
        found = (large_sample(setting, runs, test) for test in (rank_pvalue, wald_pvalue))
        print(*map(percentages, found), setting, sep="   ", flush=True)


def sites_and_species(folder: Path, name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    data, count = pd.read_csv(folder / f"{name}.csv", keep_default_na=False), TABLES[name][0]
    return data.iloc[:, :count], data.iloc[:, count:]


def community(folder: Path, name: str) -> tuple[pd.DataFrame, np.ndarray, dict]:
    """Return a table's responses, the columns of its usual terms, and its model's keywords."""
    (sites, y), (_, terms, family) = sites_and_species(folder, name), TABLES[name]
    sites = sites.rename(columns=lambda column: column.replace(".", "_")).assign(y=0.0)
    design = RRVGLM.from_formula(f"y ~ {terms.replace('.', '_')}", sites).exog[:, 1:]
    exposure = y.sum(axis=1) if name == "microbes" else None
    return y, design, {"family": family(), "exposure": exposure}


def tables(runs: int, folder: Path) -> None:
    for name in TABLES:
        (y, design, keywords), rng = community(folder, name), generator(name)
        y, units = y.to_numpy(float), [None]
        if name == "pyrifos":
            units.append(pd.factorize(pd.read_csv(folder / "pyrifos.csv")["ditch"])[0])
        for groups in units:
            found = []
            for _ in range(runs):
                noise = rng.normal(size=len(y))[slice(None) if groups is None else groups]
                model = RRVGLM(y, noise, controls=design, **keywords)
                table = model.anova(n_perm=LEVEL_PERM, groups=groups, rng=rng, progress=False)
                found.append(table["pvalue"].item() <= 0.05)
            what = "" if groups is None else ", with a value for each ditch"
            print(f"{np.mean(found):6.1%}  a noise column added to {name}{what}", flush=True)


def interactions(runs: int, folder: Path) -> None:
    print("all species together; some adjusted p-value; the unadjusted one of the worst species")
    sites, y = sites_and_species(folder, "dune")
    presences = (y > 0).astype(float)
    for what, table, family in (
        ("cover", y, sm.families.Gaussian()),
        ("cover", y, sm.families.Poisson()),
        ("presences", presences, sm.families.Gaussian()),
        ("presences", presences, sm.families.Binomial()),
    ):
        for kind in ("number", "factor"):
            rng, found = generator((what, type(family).__name__, kind)), []
            for _ in range(runs):
                z = rng.normal(size=len(y))
                z = z if kind == "number" else z > np.median(z)
                data = table.assign(g=sites["Management"], z=z)
                model = RRVGLM.from_formula(". ~ z:g", data, controls="z + g", family=family)
                test = partial(model.anova, n_perm=LEVEL_PERM, rng=rng, progress=False)
                whole, each = watched(test)[0], watched(partial(test, responses=True))[0]
                found.append([*whole["pvalue"], each["pvalue_adjusted"].min(), *each["pvalue"]])
            whole, some, *species = np.mean(np.array(found) <= 0.05, axis=0)
            label = f"{what} as {type(family).__name__}, Management by a random {kind}"
            print(f"{percentages([whole, some, max(species)])}  {label}", flush=True)


def subsample_rejections(
    folder: Path, name: str, family: Callable[[], Any], whole: float, runs: int
) -> np.ndarray:
    """Return whether anova and the RDA find a predictor's effect in a few rows of a real table.

    Each run draws the rows and a numeric predictor. Every other run is given a second predictor.
    """
    (sites, species), rng, found = sites_and_species(folder, name), generator(name), []
    predictors, species = sites.select_dtypes("number").to_numpy(float), species.to_numpy(float)
    for run in range(runs):
        rows = rng.choice(len(species), SUBSAMPLE_ROWS, replace=False)
        x, y = (each[rows][:, np.ptp(each[rows], axis=0) > 0] for each in (predictors, species))
        tested, given = np.split(rng.permutation(x, axis=1)[:, : 1 + run % 2], [1], axis=1)
        model = RRVGLM(y / whole, tested, family(), controls=given if given.size else None)
        table, _ = watched(partial(model.anova, n_perm=POWER_PERM, rng=rng, progress=False))
        theirs = rda_pvalue(np.log1p(y), tested, given, POWER_PERM, rng)
        found.append([table["pvalue"].item(), theirs])
    return np.array(found) <= 0.05


def subsamples(runs: int, folder: Path) -> None:
    print(" anova    rda  difference")
    for name, family, whole in SUBSAMPLES:
        found = subsample_rejections(folder, name, family, whole, runs)
        print(f"{compared(found)}  {name} as {type(family()).__name__}", flush=True)


def speed(folder: Path) -> None:
    y, design, keywords = community(folder, "beetles")
    ours = min(timeit.repeat(lambda: RRVGLM(y, design, **keywords).anova(), number=1, repeat=3))
    print(f"rrvglm: {ours:.3f} s for the six marginal tests with 999 permutations")
    for peer, count in (("vegan", 999), ("mvabund", 19)) if shutil.which("Rscript") else ():
        command = ["Rscript", Path(__file__).with_suffix(".R"), peer, folder / "beetles.csv"]
        done = subprocess.run([*command, str(count)], capture_output=True, text=True, check=False)
        if done.returncode:
            print(f"{peer}: {'not installed' if done.returncode == 3 else done.stderr}")
            continue
        each = float(done.stdout.split()[-1])
        print(f"{peer}: {each * count:.3f} s for {count}, {999 * each / ours:,.1f} times ours each")


def main() -> None:
    studies = {
        "level": lambda given: level(given.runs, LEVEL),
        "designs": lambda given: level(given.runs, DESIGNS),
        "tables": lambda given: tables(given.runs, given.data),
        "interactions": lambda given: interactions(given.runs, given.data),
        "subsamples": lambda given: subsamples(given.runs, given.data),
        "power": lambda given: power(given.runs),
        "responses": lambda given: responses(given.runs),
        "shortcuts": lambda given: shortcuts(given.runs),
        "classical": lambda given: classical(given.runs // 5),
        "speed": lambda given: speed(given.data),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--runs", type=int, default=1000, help="classical takes a fifth of them")
    folder = Path(__file__).resolve().parents[2] / "shared/data/communities"
    parser.add_argument("--data", type=Path, default=folder)
    given = parser.parse_args()
    for name in given.studies:
        print(f"\n{name}", flush=True)
        studies[name](given)


if __name__ == "__main__":
    main()
