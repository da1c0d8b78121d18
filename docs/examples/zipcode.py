"""She's Example 1: reduced-rank classifiers from 300 handwritten digits.

    python docs/examples/zipcode.py FOLDER

FOLDER holds zip.train.gz and zip.test.gz; public_data.py says where they come from. Each split
draws 300 training images. All tuning uses those alone, and errors are on the 2,007 test images.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import public_data
import statsmodels.api as sm
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationWarning

from rrvglm import RRVGLM, families

RANKS = range(1, 10)


def tuned_by_rank(model: RRVGLM, seed: int) -> list[Any]:
    """Return, for each rank, the fit whose ridge cross-validates best."""
    tuned = model.fit_cv(ranks=RANKS, ridge=[0.3, 1, 3, 10, 30, 100], rng=seed)
    best = tuned.cv_table.groupby("rank")["cv_deviance"].idxmin()
    return [tuned.path[row] for row in best.loc[RANKS]]


def candidates(y: pd.DataFrame, x: pd.DataFrame, seed: int) -> dict[str, list[Any]]:
    indicators = RRVGLM(y, x, sm.families.Binomial())
    with warnings.catch_warnings():
        # With 256 pixels for 300 images there is no optimum. Like the paper, we take the
        # iteration where it stops.
        warnings.simplefilter("ignore", PerfectSeparationWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        constrained = indicators.fit_path(ranks=RANKS, method="tisp")
        penalized = indicators.fit_path("rank", method="tisp")
    return {
        "constrained": list(constrained),
        "penalized": [fit for fit in penalized if fit.rank],
        "tuned ridge": tuned_by_rank(indicators, seed),
        "multinomial": tuned_by_rank(RRVGLM(y, x, families.Multinomial()), seed),
    }


def one_split(train: public_data.Pair, test: public_data.Pair, seed: int) -> pd.DataFrame:
    rows = np.random.default_rng(seed).permutation(len(train[0]))[:300]
    y, x = (table.iloc[rows] for table in train)
    truth, found = test[0]["digit"].astype(int), []
    for name, fits in candidates(y, x, seed).items():
        for fit in fits:
            svm = make_pipeline(StandardScaler(), SVC()).fit(fit.extract_features(), y["digit"])
            found += [
                (name, fit.rank, (fit.predict(test[1], which="class") != truth).mean()),
                (f"{name} + SVM", fit.rank, 1 - svm.score(fit.extract_features(test[1]), truth)),
            ]
    table = pd.DataFrame(found, columns=["fit", "rank", "error"])
    # The penalized path has several solutions of one rank; their errors are averaged.
    return table.groupby(["fit", "rank"], sort=False)["error"].mean().reset_index()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--splits", type=int, default=5)
    given = parser.parse_args()
    train, test = (public_data.zipcode(given.folder, part) for part in ("train", "test"))
    errors = pd.concat(one_split(train, test, seed) for seed in range(given.splits))
    table = errors.pivot_table("error", "fit", "rank", sort=False).sort_index(axis=1)
    print(f"Test error in percent by rank, mean of {given.splits} splits")
    print((100 * table).round(1).to_string())


if __name__ == "__main__":
    main()
