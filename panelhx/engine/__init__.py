"""The linear algebra that every estimator shares. Arrays only."""
