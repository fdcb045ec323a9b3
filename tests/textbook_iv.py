"""Instrumental-variable panel estimators written out on n-by-n matrices, and panels to try them on.

Nothing here calls panelhx. A model is a dict: the response under "y", and column names under each label.
"""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

REGRESSORS = ("x1", "x2", "x3", "x4", "z1", "z2", "w1", "w2", "endog")


def formula(model, intercept=True):
    parts = [f"{label}: {' + '.join(names)}" for label, names in model.items() if label != "y" and names]
    return " | ".join([f"{model['y']} ~ {1 if intercept else 0}", *parts])


def names(model, *labels):
    return [name for label in labels for name in model.get(label, [])]


def columns(data, model, *labels):
    return data[names(model, *labels)].to_numpy(float)


def basis(*blocks):
    """An orthonormal basis of the columns, which are all of about unit size or zero."""
    left, values, _ = np.linalg.svd(np.column_stack(blocks), full_matrices=False)
    return left[:, values > 1e-8]


def two_stage(y, x, h):
    """The coefficients, the predicted regressors and the inverse of their cross-product."""
    predicted = h @ (h.T @ x)
    bread = np.linalg.inv(predicted.T @ predicted)
    return bread @ predicted.T @ y, predicted, bread


def residuals(y, x, h):
    return y - x @ two_stage(y, x, h)[0]


def stars(data, deviations):
    """Each period's value on all the entity's rows, and zero where the entity lacks the period."""
    wide = pd.DataFrame(deviations, index=pd.MultiIndex.from_frame(data[["id", "t"]])).unstack(fill_value=0)
    return wide.loc[data["id"]].to_numpy(float)


def same(values):
    values = np.asarray(values)
    return (values[:, None] == values).astype(float)


def sandwich(scores, groups):
    """The sum over groups of the outer products of their summed scores."""
    sums = pd.DataFrame(scores).groupby(np.asarray(groups)).sum().to_numpy()
    return sums.T @ sums


class Equation:
    """One equation with entity effects. X1, X2, iv and iv2 vary over time; `endog` may or may not."""

    def __init__(self, data, model, method):
        self.data, self.model, self.method = data, model, method
        self.n, self.entities = len(data), data["id"].nunique()
        self.lengths = same(data["id"]).sum(axis=1)
        self.p = same(data["id"]) / self.lengths
        self.q = np.eye(self.n) - self.p
        self.one, self.y = np.ones((self.n, 1)), data[model["y"]].to_numpy(float)
        self.terms = ["Intercept", *names(model, *REGRESSORS)]
        self.r = np.column_stack([self.one, self.of(*REGRESSORS)])
        varies = np.abs(self.q @ self.r).max(axis=0) > 1e-9
        self.x, self.z = self.r[:, varies], self.r[:, ~varies]
        self.exogenous = np.column_stack([self.one, self.of("x1", "x2", "z1", "z2", "iv", "iv2")])
        self.within = basis(self.q @ self.exogenous)
        self.trusted = np.column_stack([self.one, self.of("x1", "z1", "iv")])
        if method in ("re", "within"):
            self.trusted = self.exogenous
        self.b_within = two_stage(self.q @ self.y, self.q @ self.x, self.within)[0]
        if method == "within":
            self.terms, self.r = list(np.array(self.terms)[varies]), self.x

    def of(self, *labels):
        return columns(self.data, self.model, *labels)

    def errors(self, rule):
        """Vectors whose products give the components: se2 = a'a, and su2 = b'b - se2 * leak."""
        u = self.y - self.x @ self.b_within
        if rule in {"hausman-taylor", "amemiya"}:
            second = residuals(self.p @ u, self.z, basis(self.trusted))
            return self.q @ u / np.sqrt(self.n - self.entities), second / np.sqrt(self.n), self.entities / self.n
        once = self.p[~self.data["id"].duplicated().to_numpy()]
        between = residuals(once @ self.y, once @ self.r, basis(once @ self.exogenous))
        return (
            self.q @ u / np.sqrt(self.n - self.entities - self.x.shape[1]),
            between / np.sqrt(self.entities - self.r.shape[1]),
            np.mean(1 / (once @ self.lengths)),
        )

    def weigh(self, se2, su2):
        """The transformation Q + c P, and a basis of the instruments for the transformed equation."""
        if self.method == "within":
            return self.q, self.within
        c = np.sqrt(se2 / (se2 + self.lengths * su2))[:, None]
        starred = {"am": ("x1", "iv"), "bms": ("x1", "iv", "x2", "iv2")}.get(self.method)
        between = [self.p @ self.trusted, *([stars(self.data, self.q @ self.of(*starred))] if starred else [])]
        return self.q + c * self.p, basis(self.within, c * np.column_stack(between))


def components(equations, rule):
    noises, totals, leaks = (np.array(part) for part in zip(*(e.errors(rule) for e in equations), strict=True))
    noise = noises @ noises.T
    return noise, totals @ totals.T - noise * leaks[0]


class System:
    """GMM on the conditions H_j'(y_j - R_j b_j) with weight (H'SH)^-1, or its diagonal blocks (thesis 4.4)."""

    def __init__(self, equations, noise, effects, three_stage=True):
        self.data = equations[0].data
        weighed = [e.weigh(noise[j, j], effects[j, j]) for j, e in enumerate(equations)]
        self.h = block_diag(*(transform @ h for transform, h in weighed))
        self.r, y = block_diag(*(e.r for e in equations)), np.concatenate([e.y for e in equations])

        def spread(noise, effects):
            errors = np.kron(noise, np.eye(len(self.data))) + np.kron(effects, same(self.data["id"]))
            return self.h.T @ errors @ self.h

        self.spread, slopes = spread(noise, effects), self.h.T @ self.r
        diagonal = spread(np.diag(noise.diagonal()), np.diag(effects.diagonal()))
        weight = np.linalg.inv(self.spread if three_stage else diagonal)
        self.influence = np.linalg.solve(slopes.T @ weight @ slopes, slopes.T @ weight)
        self.params = self.influence @ self.h.T @ y
        self.cov = self.influence @ self.spread @ self.influence.T
        self.y, self.resids = y, y - self.r @ self.params

    def clustered(self, groups):
        """The covariance of the conditions, for clusters that hold whole entities."""
        return sandwich(self.h * self.resids[:, None], np.tile(groups, len(self.y) // len(self.data)))

    def criterion(self, spread):
        whiten = np.linalg.inv(np.linalg.cholesky(spread)) @ self.h.T
        return np.linalg.lstsq(whiten @ self.r, whiten @ self.y, rcond=None)[1][0]


SIGMA_E = np.array([[1.0, 0.6], [0.6, 1.5]])
SIGMA_U = np.array([[2.0, -0.8], [-0.8, 1.0]])
FIRST = {"y": "y1", "x1": ["a"], "x2": ["b"], "z1": ["f"], "z2": ["g"], "endog": ["y2"], "iv": ["c"], "iv2": ["d"]}
SECOND = {"y": "y2", "x1": ["c"], "x2": ["d"], "z2": ["h"], "endog": ["y1"], "iv": ["a", "f"], "iv2": ["b"]}
TRUTH = {
    "y1": {"Intercept": 1.0, "a": 1.0, "b": -1.0, "f": 0.5, "g": 1.0, "y2": 0.5},
    "y2": {"Intercept": -1.0, "c": 1.5, "d": 1.0, "h": 0.5, "y1": -0.4},
}


def simultaneous(entities, periods, seed, absent=0.0):
    """Two equations that determine y1 and y2 together. b, d, g and h are correlated with the effects."""
    rng = np.random.default_rng(seed)
    u = rng.multivariate_normal([0, 0], SIGMA_U, (entities, 1))
    e = rng.multivariate_normal([0, 0], SIGMA_E, (entities, periods))
    level_a, level_b, level_c, level_d, f, own_g, own_h = rng.normal(size=(7, entities, 1))
    a, b, c, d = rng.normal(size=(4, entities, periods))
    values = {
        "id": np.arange(entities)[:, None], "t": np.arange(periods), "Intercept": 1.0,
        "a": a + level_a, "b": b + level_b + u[..., 0], "c": c + level_c, "d": d + level_d + u[..., 1], "f": f,
        "g": own_g + 1.5 * level_a + u[..., 0], "h": own_h + 1.5 * f + u[..., 1],
    }  # fmt: skip
    first, second = (
        sum(slope * values[name] for name, slope in TRUTH[y].items() if name in values) + (u + e)[..., j]
        for j, y in enumerate(TRUTH)
    )
    up, down = TRUTH["y1"]["y2"], TRUTH["y2"]["y1"]
    values["y1"] = (first + up * second) / (1 - up * down)
    values["y2"] = second + down * values["y1"]
    data = pd.DataFrame({name: np.broadcast_to(value, a.shape).ravel() for name, value in values.items()})
    return data[rng.random(len(data)) >= absent].drop(columns="Intercept").reset_index(drop=True)


def assert_honest(estimates, errors, truth):
    """Over replications (rows), no visible bias, and standard errors that match the spread and cover the truth.

    With 60 replications the three figures have sampling errors of about 0.13, 9% and 0.03.
    """
    estimates, errors, truth = np.asarray(estimates), np.asarray(errors), np.asarray(truth)
    spread = estimates.std(axis=0, ddof=1)
    assert np.abs((estimates.mean(axis=0) - truth) / spread).max() < 0.5
    np.testing.assert_allclose(np.sqrt((errors**2).mean(axis=0)), spread, rtol=0.25)
    assert (np.abs(estimates - truth) < 1.96 * errors).mean(axis=0).min() >= 0.86
