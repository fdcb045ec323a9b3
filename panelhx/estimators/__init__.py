"""Each estimator as a choice of strata, weights and instruments."""
