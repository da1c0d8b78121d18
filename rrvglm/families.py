"""The response families that statsmodels does not have."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

__all__ = ["Multinomial", "NegativeBinomial"]


@dataclass(frozen=True)
class Multinomial:
    """One response with several classes, or a table with a column of counts per class.

    The model has a column per class and its coefficients sum to zero over the classes, so no
    penalty depends on a reference class. Rank 1 is Anderson's stereotype model.

    Parameters
    ----------
    reference : label, optional
        Report coefficients, loadings and linear predictors as contrasts with this class, as
        ``MNLogit`` does with the first. The fit itself does not change.

    Examples
    --------
    >>> from rrvglm import RRVGLM, datasets, families
    >>> spiders = datasets.load_spiders()
    >>> counts = spiders[["Pardmont", "Pardpull", "Trocterr"]]
    >>> family = families.Multinomial(reference="Trocterr")
    >>> list(RRVGLM(counts, spiders[["WaterCon"]], family).fit().params.columns)
    ['Pardmont', 'Pardpull']
    """

    reference: Hashable | None = None


@dataclass(frozen=True)
class NegativeBinomial:
    """Counts with a log link and variance mu + alpha·mu², alpha estimated for each response.

    For a known alpha or another link, use ``statsmodels.api.families.NegativeBinomial``.

    Examples
    --------
    >>> from rrvglm import RRVGLM, datasets, families
    >>> model = RRVGLM.from_formula(
    ...     "Pardmont + Pardpull + Trocterr ~ WaterCon + CoveHerb",
    ...     datasets.load_spiders(),
    ...     family=families.NegativeBinomial(),
    ... )
    >>> model.fit(rank=1).alpha.shape
    (3,)
    """
