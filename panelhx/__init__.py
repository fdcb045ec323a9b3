"""Panel regressions in which some regressors are correlated with an individual effect."""

__version__ = "0.1.0"
