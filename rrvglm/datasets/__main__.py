"""A first analysis, ``python -m rrvglm.datasets``: two habitat gradients for twelve spiders."""

from statsmodels.genmod.families import Poisson

from rrvglm import RRVGLM
from rrvglm.datasets import load_spiders


def main() -> None:
    """Fit a rank-2 Poisson model to the spider counts and print its summary."""
    spiders = load_spiders()
    habitat, species = spiders.columns[:6], spiders.columns[6:]
    formula = f"{' + '.join(species)} ~ {' + '.join(habitat)}"
    print(RRVGLM.from_formula(formula, spiders, family=Poisson()).fit(rank=2).summary())


if __name__ == "__main__":
    main()
