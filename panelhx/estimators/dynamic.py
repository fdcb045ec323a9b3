"""Dynamic panel GMM: Arellano-Bond, Blundell-Bond, and Arellano and Bover's Hausman-Taylor.

The conditions are whitened by the one-step weight once. In those coordinates the first step is plain
least squares for the engine, and the second is the same solve with another weight.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from panelhx.arrays import Floats
from panelhx.design.codebook import PERIOD
from panelhx.design.equation import Variable, unshift
from panelhx.design.grid import Grid
from panelhx.design.lagged import Builder, DynamicSpec, Roles, Slot, Stack
from panelhx.engine.factor import factor_of, scaled_whitener, whitener
from panelhx.engine.rank import independent, null_space, unreached
from panelhx.engine.solve import Solution, solve
from panelhx.errors import DataError, IdentificationError, counted, listing
from panelhx.estimators.structure import check_not_exact, in_priority

DYNAMIC_METHODS = ("ab", "bb", "ht")


@dataclass(frozen=True)
class DynamicEstimate:
    """A GMM fit in l whitened conditions, of which the first `n_differenced` are the differenced equation's.

    Attributes
    ----------
    whiten : (l, instruments)
    projected : (l, 1 + k)
        The response and the regressors in those coordinates.
    scores : (l, N)
        Each entity's conditions at the one-step estimate.
    influence : (k, l)
        How the estimate moves with the conditions, Windmeijer's correction included.
    """

    grid: Grid
    roles: Roles
    spec: DynamicSpec
    regressors: list[Variable]
    stack: Stack
    whiten: Floats
    n_differenced: int
    projected: Floats
    first: Solution
    solution: Solution
    scores: Floats
    influence: Floats
    singular: bool

    @property
    def weights(self) -> Floats:
        return np.ones(len(self.grid.entities)) if self.grid.weights is None else self.grid.weights

    @property
    def slots(self) -> list[Slot]:
        """Those of the equation that results are reported for: differences under ab, else levels."""
        return [slot for slot in self.stack.slots if slot.differenced == (self.spec.method == "ab")]

    def noise_variance(self, params: Floats) -> float:
        """Half the differenced residuals' mean square, in the units of the weighted conditions."""
        slots = [slot for slot in self.stack.slots if slot.differenced]
        df = sum(int(slot.present.sum()) for slot in slots) - sum(v.varies for v in self.regressors)
        return sum(float(residuals(slot, params) ** 2 @ self.weights) for slot in slots) / (2 * df)

    def reported(self, root: Floats) -> tuple[Floats, Floats]:
        return unshift(self.solution.params, root, self.regressors, self.roles.response, self.grid.shift)


def residuals(slot: Slot, params: Floats) -> Floats:
    return np.asarray(slot.data[0] - params @ slot.data[1:])


def entity_scores(stack: Stack, params: Floats) -> Floats:
    """Z_i'e_i, (instruments, N)."""
    scores = np.zeros((stack.n_instruments, len(stack.slots[0].present)))
    for slot in stack.slots:
        scores[slot.columns] += slot.instruments * residuals(slot, params)
    return scores


def estimate_dynamic(grid: Grid, roles: Roles, spec: DynamicSpec) -> DynamicEstimate:
    builder = Builder(grid, roles, spec)
    if not builder.differenced:
        raise DataError("No entity has complete rows in two consecutive periods. Use more periods, or fewer lags.")
    builder.check_size()
    regressors = _estimable(builder)
    stack = builder.stack(regressors)
    weights = np.ones(len(grid.entities)) if grid.weights is None else grid.weights
    crossed, products = _products(stack, builder, weights)
    split = stack.n_differenced
    blocks = [scaled_whitener(crossed[:split, :split]), scaled_whitener(crossed[split:, split:])]
    whiten = block_diag(*blocks)
    projected = whiten @ products
    y, x = projected[:, 0], projected[:, 1:]
    data = factor_of(lambda: (slot.data * np.sqrt(weights) for slot in stack.slots), len(regressors) + 1)
    _require(x, data[:, 1:], regressors, "Add lags (max_lags=) or instruments (iv:), or use more periods.")
    first = solution = solve(x, y)
    residual = np.append(1, -first.params)
    floor = np.abs(residual) @ grid.noise[[v.column for v in (roles.response, *regressors)]]
    check_not_exact(
        float(np.linalg.norm(data @ residual)),
        floor * np.sqrt(grid.complete.sum(axis=0) @ weights),
        roles.response.name,
    )
    scores = whiten @ entity_scores(stack, first.params)
    influence, singular = first.root @ first.loading.T, False
    if spec.steps == 2:
        second = whitener((scores * weights) @ scores.T)
        singular = len(second) < len(x)
        if singular:
            lost = np.linalg.qr(second.T)[0].T
            _require(
                lost @ x,
                x,
                regressors,
                "The two-step weight matrix has too low a rank: use steps=1 or more entities.",
            )
        solution = solve(x, y, second)
        influence = _windmeijer(
            stack,
            whiten,
            scores,
            weights,
            second.T @ (second @ (y - x @ solution.params)),
            solution,
            influence,
        )
    return DynamicEstimate(
        grid, roles, spec, regressors, stack, whiten, len(blocks[0]), projected, first, solution, scores, influence,
        singular,
    )  # fmt: skip


def _estimable(builder: Builder) -> list[Variable]:
    """The regressors less collinear ones. What differencing removes must be identified by the labels."""
    ranked = in_priority(builder.roles.regressors)
    changes, floors = builder.factor(ranked, builder.differenced, differenced=True)
    levels = builder.factor(ranked, builder.levels, differenced=False)[0]
    kept = independent(np.vstack([changes, levels]), floors)
    if not len(kept):
        raise DataError("Nothing is left to estimate: no regressor changes over time. Add one, such as lag(y, 1).")
    ranked = [ranked[place] for place in kept]
    seen, null = null_space(changes[:, kept], floors[kept])
    if (rows := int(builder.follows.sum())) <= len(seen):
        raise DataError(
            f"No residual degrees of freedom: {rows} differences for {len(seen)} coefficients. Use more data."
        )
    if null.size:
        trusted = builder.level_instruments([v for v in builder.roles.variables if v.label != PERIOD])
        counts = builder.grid.complete.sum(axis=0)
        means = (null.T @ sum(builder.data(ranked, period, differenced=False) for period in builder.levels) / counts).T
        count, involved = unreached(trusted @ means, means)
        if count:
            owners = [v for place, v in enumerate(ranked) if place not in seen]
            failing = [owners[place].name for place in involved if owners[place].label != "z1"]
            raise IdentificationError(
                f"Not identified: {listing(failing)}. A time-invariant regressor that is correlated with the effect "
                f"needs an x1: regressor whose mean varies between entities, and the model is "
                f"{counted(count, 'instrument')} short; period dummies and differenced instruments do not count. "
                "Put a regressor under x1:, move this one to z1: if it is uncorrelated with the effect, or use "
                "method='ab', which leaves it out."
            )
    return [variable for variable in builder.roles.regressors if variable in ranked]


def _products(stack: Stack, builder: Builder, weights: Floats) -> tuple[Floats, Floats]:
    """Z'HZ and Z'[y, X]. H is the band (2, -1) on differences, broken at gaps, and the identity on levels."""
    crossed = np.zeros((stack.n_instruments, stack.n_instruments))
    products = np.zeros((stack.n_instruments, len(stack.slots[0].data)))
    differenced = {slot.period: slot for slot in stack.slots if slot.differenced}
    for slot in stack.slots:
        weighted = slot.instruments * weights
        products[slot.columns] += weighted @ slot.data.T
        crossed[np.ix_(slot.columns, slot.columns)] += (2 if slot.differenced else 1) * weighted @ slot.instruments.T
        if slot.differenced and (previous := differenced.get(int(builder.before[slot.period]))) is not None:
            band = weighted @ previous.instruments.T
            crossed[np.ix_(slot.columns, previous.columns)] -= band
            crossed[np.ix_(previous.columns, slot.columns)] -= band.T
    return crossed, products


def _require(projected: Floats, data: Floats, regressors: list[Variable], fix: str) -> None:
    count, involved = unreached(projected, data)
    if count:
        names = listing(regressors[place].name for place in involved)
        raise IdentificationError(f"Not identified: {names}. The model is {counted(count, 'instrument')} short. {fix}")


def _windmeijer(
    stack: Stack,
    whiten: Floats,
    scores: Floats,
    weights: Floats,
    tilt: Floats,
    solution: Solution,
    first: Floats,
) -> Floats:
    """The two-step influence, plus what passes through the weight matrix from the first step.

    `tilt` is the weight matrix times the two-step conditions. The sandwich on this influence is
    Windmeijer's (2005) V + DV + VD' + D V1 D'.
    """
    raw_tilt, along_scores = whiten.T @ tilt, tilt @ scores * weights
    by_instrument = np.zeros((stack.n_instruments, len(solution.params)))
    by_entity = np.zeros((len(solution.params), len(weights)))
    for slot in stack.slots:
        by_instrument[slot.columns] += slot.instruments @ (slot.data[1:] * along_scores).T
        by_entity += slot.data[1:] * (raw_tilt[slot.columns] @ slot.instruments)
    direct = solution.root @ solution.loading.T
    return np.asarray(direct + direct @ (whiten @ by_instrument + scores @ (by_entity * weights).T) @ first)
