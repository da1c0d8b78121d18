"""Data to try the models on: one real table, and simulations whose truth is known."""

from __future__ import annotations

from importlib.resources import files

import pandas as pd

from rrvglm.datasets._simulate import Simulation, simulate

__all__ = ["Simulation", "load_spiders", "simulate"]


def load_spiders() -> pd.DataFrame:
    """Load counts of 12 hunting spider species at 28 sites in a Dutch dune area.

    Returns
    -------
    DataFrame of shape (28, 18)
        First six habitat variables, on a log scale: ``WaterCon`` (soil water), ``BareSand``,
        ``FallTwig`` (fallen leaves and twigs), ``CoveMoss``, ``CoveHerb`` (cover of each) and
        ``ReflLux`` (light reflected by the soil). Then the number trapped over 60 weeks of each
        species, from ``Alopacce`` (*Alopecosa accentuata*) to ``Zoraspin`` (*Zora spinimana*).

    References
    ----------
    Van der Aart, P. J. M. and Smeenk-Enserink, N. (1975). Correlations between distributions of
    hunting spiders (Lycosidae, Ctenidae) and environmental characteristics in a dune area.
    *Netherlands Journal of Zoology* 25, 1-45. The table is ``hspider`` in the R package VGAM.

    Examples
    --------
    >>> from rrvglm import datasets
    >>> datasets.load_spiders().shape
    (28, 18)
    """
    with files(__name__).joinpath("spiders.csv").open("rb") as file:
        return pd.read_csv(file, comment="#")
