"""Drawing. `cells` and `quantiles` compute residuals, and the other modules need matplotlib."""
