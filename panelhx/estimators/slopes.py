"""Slopes that vary by entity (Cornwell 1985): y = X b + Z g + W (d + u_i) + noise, with cov(u_i) = delta.

Each entity's rows split into the span of its own W_i, the intercept and the `slopes:` columns, and the
rest. The rest is the within stratum, M_i. On the span, in orthonormal coordinates where W_i is R_i, the
errors have covariance se2 I + R_i delta R_i'. A direction that an entity lacks has zero coordinates, so
entities that never change stay in. Small matrices are stored with the entity last.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from panelhx.arrays import Bools, Floats, Ints
from panelhx.design.equation import INTERCEPT, Equation, Variable
from panelhx.design.instruments import instruments
from panelhx.design.moments import Moments
from panelhx.design.panel import Block, Panel
from panelhx.design.sample import Sample
from panelhx.design.spaces import Levels, Space
from panelhx.engine.factor import root
from panelhx.estimators.components import Variance, read_fixed
from panelhx.estimators.conditions import combine, regress
from panelhx.estimators.structure import Spec, Structure, WithinStep

# Each step is consistent; later ones weight entities better, and settle in about three.
SCORING_STEPS = 5


class OwnSpan:
    """Every entity's orthonormal basis for W_i, and every column's coordinates in it."""

    def __init__(self, moments: Moments, panel: Panel, slopes: list[int]) -> None:
        self.columns = np.append(np.arange(moments.n_columns), moments.entity_width + panel.varying)
        self.directions = np.zeros((len(slopes), len(panel.positions)))
        self.along = np.zeros((len(panel.varying), len(slopes), len(panel.entities)))
        self.present: Bools = np.zeros((len(slopes), len(panel.entities)), dtype=bool)
        # R_i, (L, L, N), upper triangular.
        self.loads = np.zeros((len(slopes) + 1, len(slopes) + 1, len(panel.entities)))
        self.loads[0] = panel.means[[0, *slopes]] * np.sqrt(panel.lengths)
        stored = {s: int(np.searchsorted(panel.varying, c)) for s, c in enumerate(slopes) if c in panel.varying}
        for block in panel.blocks():
            directions = block.of(self.directions)
            for s, row in stored.items():
                rest = block.deviations[row].copy()
                floor = 1e-9 * np.linalg.norm(rest, axis=0) + moments.noise[slopes[s]] * np.sqrt(block.length)
                for earlier in [*directions[:s], *directions[:s]]:  # twice, for orthogonality to rounding
                    rest -= earlier * (earlier * rest).sum(axis=0)
                length = np.linalg.norm(rest, axis=0)
                self.present[s, block.entities] = length > floor
                directions[s] = rest / np.where(length > floor, length, np.inf)
                self.along[:, s, block.entities] = np.einsum("ctm,tm->cm", block.deviations, directions[s])
        for s, row in stored.items():
            self.loads[1 : s + 2, s + 1] = self.along[row, : s + 1]

    def coordinates(self, block: Block) -> Floats:
        """(len(columns), L, entities)."""
        means = block.means
        values = np.zeros((len(self.columns), len(self.loads), means.shape[1]))
        values[: len(means), 0] = means * np.sqrt(block.length)
        values[len(means) :, 1:] = self.along[:, :, block.entities]
        return values

    def of(self, panel: Panel, loadings: Floats) -> Floats:
        """The coordinates of one combination of the data, (L, N)."""
        p = len(panel.means)
        first = loadings[:p] @ panel.means * np.sqrt(panel.lengths)
        return np.vstack([first, combine(loadings[self.columns[p:]], self.along)])

    def covariance(self, ratio: Floats, entities: slice = slice(None)) -> Floats:
        """I + R_i ratio R_i', where ratio is delta / se2."""
        loads = self.loads[:, :, entities]
        return np.asarray(np.eye(len(ratio))[:, :, None] + np.einsum("ajm,bjm->abm", ratio @ loads, loads))


def whiten_each(covariance: Floats, values: Floats) -> Floats:
    """Solve C_i x = values (..., L, entities), with C_i the Cholesky factor of covariance (L, L, entities)."""
    rest, result = covariance.copy(), values.copy()
    for j in range(len(rest)):
        pivot = np.sqrt(np.maximum(rest[j, j], 1))  # at least 1 in theory, since the identity is added
        column = rest[j + 1 :, j] / pivot
        result[..., j, :] /= pivot
        result[..., j + 1 :, :] -= column * result[..., j : j + 1, :]
        rest[j + 1 :, j + 1 :] -= column[:, None] * column
    return result


class BeyondOwn(Space):
    """M_i."""

    def __init__(self, moments: Moments, panel: Panel, own: OwnSpan) -> None:
        self.own = own
        self.measure(moments, panel, np.sqrt(moments.total(1)))

    def rows(self, block: Block) -> tuple[Ints, Floats]:
        values = block.deviations
        for s, direction in enumerate(block.of(self.own.directions)):
            values = values - self.own.along[:, s, None, block.entities] * direction
        return self.moments.entity_width + block.panel.varying, values


class OnOwn(Space):
    """The square root of se2 F_i."""

    def __init__(self, moments: Moments, panel: Panel, own: OwnSpan, ratio: Floats) -> None:
        self.own, self.ratio = own, ratio
        self.measure(moments, panel, 1.0)
        self.floors *= np.linalg.norm(self.factor[:, 0])

    def coordinates(self, block: Block) -> tuple[Ints, Floats]:
        values = self.own.coordinates(block)
        if self.ratio.any():
            values = whiten_each(self.own.covariance(self.ratio, block.entities), values)
        return self.own.columns, values

    def rows(self, block: Block) -> tuple[Ints, Floats]:
        # The symmetric root, so that a row's residual does not depend on the order of the slopes.
        variances, axes = np.linalg.eigh(self.own.covariance(self.ratio, block.entities).T)
        whiten = (axes / np.sqrt(variances)[:, None, :]) @ axes.transpose(0, 2, 1)
        values = np.einsum("mab,cbm->cam", whiten, self.own.coordinates(block))
        slopes = np.einsum("csm,stm->ctm", values[:, 1:], block.of(self.own.directions))
        return self.own.columns, values[:, :1] / np.sqrt(block.length) + slopes


class Slopes(Structure):
    def __init__(self, sample: Sample, slopes: list[Variable]) -> None:
        super().__init__(sample)
        self.panel, self.varying = sample.rows("slopes:"), [INTERCEPT, *slopes]
        self.own = OwnSpan(self.moments, self.panel, [slope.column for slope in slopes])
        self.within = BeyondOwn(self.moments, self.panel, self.own)
        self.weights = np.ones(len(self.panel.entities)) if self.panel.weights is None else self.panel.weights
        ranks = 1 + self.own.present.sum(axis=0)
        self.absorbed = int(ranks.sum()), float(ranks @ self.weights)
        # Takes coefficients on the shifted W, which are used throughout, to coefficients on W.
        self.unshift = np.eye(len(self.varying))
        self.unshift[0, 1:] = -self.moments.shift[[slope.column for slope in slopes]]

    @property
    def identified(self) -> Bools:
        """The entities whose own rows determine all their slopes."""
        return np.asarray(self.own.present.all(axis=0))

    def ratio(self, variance: Variance) -> Floats:
        shift = np.linalg.inv(self.unshift)
        return np.asarray(shift @ np.asarray(variance.delta) @ shift.T / variance.sigma2_e)

    def spaces(self, variance: Variance | None) -> dict[str, Space]:
        ratio = np.zeros_like(self.unshift) if variance is None else self.ratio(variance)
        return {"between": OnOwn(self.moments, self.panel, self.own, ratio)}

    def fix(self, given: Mapping[str, Any]) -> Variance:
        noise, delta = read_fixed(given, {"sigma2_e": 1, "delta": len(self.varying)})
        return self.variance(noise.item(), delta)

    def variance(self, noise: float, delta: Floats) -> Variance:
        return Variance(noise, float(delta[0, 0]), None, delta, tuple(variable.name for variable in self.varying))

    def estimate(self, equation: Equation, step: WithinStep, spec: Spec, enough: str) -> Variance:
        noise = self.noise_variance(equation, step)
        residual = self.second_step(equation, step, enough)
        return self.variance(noise, self.delta(self.own.of(self.panel, residual), noise))

    def second_step(self, equation: Equation, step: WithinStep, enough: str) -> Floats:
        """The residual of the IV regression of y - X b_W on (Z, W)."""
        return regress(
            Levels(self.moments), step.fit.residual, step.unseen, instruments(equation, "between", enough)
        ).residual

    def delta(self, residuals: Floats, noise: float) -> Floats:
        """Solve sum_i W_i' O_i^-1 (e_i e_i' - O_i) O_i^-1 W_i = 0 by scoring, which uses singular entities too."""
        weights, size = self.weights, len(self.varying)
        # In units where W'W averages the identity, so that clipping does not depend on how W is coded.
        scale = np.linalg.inv(
            np.linalg.cholesky(
                np.einsum("ajm,akm,m->jk", self.own.loads, self.own.loads, weights, optimize=True)
                / self.moments.total(1)
            )
        ).T
        both = np.concatenate([(scale.T @ self.own.loads).transpose(1, 0, 2), residuals[None]])
        delta = np.zeros((size, size))
        delta[0, 0] = max(0, weights @ (residuals[0] ** 2 - noise) / self.moments.total(1))
        for _ in range(SCORING_STEPS):
            white = whiten_each(self.own.covariance(scale @ delta @ scale.T / noise), both)
            products = np.einsum("jam,kam->jkm", white[:-1], white)
            information, score = products[:, :-1], products[:, -1]
            flat = information.reshape(size * size, -1)
            curvature = ((flat * weights) @ flat.T).reshape((size,) * 4).transpose(0, 2, 1, 3).reshape(size * size, -1)
            gradient = (score * weights) @ score.T - noise * information @ weights
            step = np.linalg.lstsq(curvature, gradient.ravel(), rcond=1e-13)[0].reshape(size, size)
            factor = root(delta + (step + step.T) / 2)
            delta = factor @ factor.T
        factor = self.unshift @ scale @ factor
        return np.asarray(factor @ factor.T)
