"""Each entity's own effect and slopes: least squares under within, best linear predictions otherwise.

In the coordinates of `slopes.OwnSpan` an entity's residual is a = R u + noise, and its estimate is K a.
The one-way model is the case L = 1, with R the square root of T.
"""

from dataclasses import dataclass, replace

import numpy as np

from panelhx.arrays import Bools, Floats, Ints
from panelhx.design.equation import Variable
from panelhx.design.panel import Panel
from panelhx.engine.factor import compress
from panelhx.estimators.slopes import Slopes
from panelhx.estimators.static import LEAST_SQUARES, Estimate


@dataclass(frozen=True)
class Effects:
    """For N entities and L effects each, on the shifted slope variables.

    Attributes
    ----------
    of_response : (L, N)
    of_regressors : (k, L, N)
        The estimate is `of_response` less these times the coefficients.
    gain, missed : (L, L, N)
        K, and I - KR: the part of the true effect that the estimate does not pick up.
    delta : (L, L)
    """

    of_response: Floats
    of_regressors: Floats
    gain: Floats
    missed: Floats
    delta: Floats
    noise: float

    def at(self, params: Floats) -> Floats:
        return np.asarray(self.of_response - np.tensordot(params, self.of_regressors, 1))

    @property
    def error_covariance(self) -> Floats:
        """Of each entity's estimate about its true effect, given the coefficients."""
        sampling = self.noise * np.einsum("abm,cbm->acm", self.gain, self.gain)
        return np.asarray(sampling + np.einsum("abm,cbm->acm", self.delta @ self.missed, self.missed))

    @property
    def identified(self) -> Bools:
        """(L, N): whether least squares determines each effect."""
        scale = np.sqrt(np.maximum((self.gain**2).sum(axis=1).mean(axis=1), 1e-300))
        return np.asarray((np.abs(self.missed) * scale[:, None] / scale[:, None, None] < 1e-7).all(axis=1))


def effects_of(estimate: Estimate, regressors: list[Variable]) -> Effects:
    equation, structure, variance = (
        replace(estimate.equation, centred=False),
        estimate.structure,
        estimate.variance,
    )
    panel = equation.sample.rows("Estimating the effects")
    loadings = equation.load([equation.response, *regressors]).T
    if isinstance(structure, Slopes):
        loads, delta = structure.own.loads, structure.ratio(variance) * variance.sigma2_e
        coordinates = np.array([structure.own.of(panel, loading) for loading in loadings])
    else:
        loads, delta = np.sqrt(panel.lengths)[None, None], np.array([[variance.sigma2_u]])
        coordinates = (loadings[:, : len(panel.means)] @ panel.means)[:, None] * loads[0]
    identity = np.eye(len(delta))[:, :, None]
    if estimate.spec.method == "within":
        gain = _invert_triangles(loads)
    elif estimate.spec.method in LEAST_SQUARES:
        gain = np.zeros_like(loads)
    else:
        spread = delta @ loads
        covariance = variance.sigma2_e * identity + np.einsum("ajm,bjm->abm", spread, loads)
        gain = np.linalg.solve(covariance.transpose(2, 0, 1), spread.transpose(2, 0, 1)).transpose(2, 1, 0)
    estimated = np.einsum("jam,cam->cjm", gain, coordinates)
    missed = identity - np.einsum("jam,akm->jkm", gain, loads)
    return Effects(estimated[0], estimated[1:], gain, missed, delta, variance.sigma2_e)


def _invert_triangles(loads: Floats) -> Floats:
    """Back-substitution for every entity at once. A direction that an entity lacks gets zero."""
    inverse = np.zeros_like(loads)
    for j in reversed(range(len(loads))):
        row = np.eye(len(loads))[j, :, None] - np.einsum("km,kam->am", loads[j, j + 1 :], inverse[j + 1 :])
        inverse[j] = row / np.where(loads[j, j] == 0, np.inf, loads[j, j])
    return inverse


def coefficients(estimate: Estimate, root: Floats, groups: Ints | None = None) -> tuple[list[Variable], Floats, Floats]:
    """What a fit reports, and the root of its covariance.

    Within with `slopes:` adds the mean slopes of the entities that identify them. Their spread over
    entities, or over `groups` of entities, and the error in b both enter the standard error.
    """
    regressors, structure = estimate.equation.regressors, estimate.structure
    params, root = estimate.reported(estimate.solution.params, root)
    if estimate.spec.method != "within" or not isinstance(structure, Slopes):
        return regressors, params, root
    effects = effects_of(estimate, regressors)
    counted = effects.identified & (structure.weights > 0)
    chosen = [j for j in range(1, len(counted)) if counted[j].sum() > 1]
    shares = counted[chosen] * structure.weights
    shares /= shares.sum(axis=1, keepdims=True)
    own = effects.at(params)[chosen]
    means = (shares * own).sum(axis=1)
    counts = counted[chosen].sum(axis=1, keepdims=True)
    influence = shares * (own - means[:, None]) * np.sqrt(counts / (counts - 1))
    if groups is not None and chosen:
        influence = sum_by(influence, groups)
    spread = compress(influence.T).T if chosen else np.zeros((0, 0))
    through_b = -np.einsum("cjm,jm->jc", effects.of_regressors[:, chosen], shares) @ root
    root = np.block([[root, np.zeros((len(root), spread.shape[1]))], [through_b, spread]])
    return [*regressors, *(structure.varying[j] for j in chosen)], np.append(params, means), root


def sum_by(values: Floats, groups: Ints) -> Floats:
    """Sum values (q, N) over the groups of entities."""
    return np.array([np.bincount(groups, row) for row in values])


def row_values(panel: Panel, loadings: Floats) -> Floats:
    """A combination of the data on the panel's rows, (n,)."""
    p = len(panel.means)
    return np.asarray(panel.expand(loadings[:p] @ panel.means) + loadings[-p:][panel.varying] @ panel.deviations)
