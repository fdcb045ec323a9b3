"""Dynamic panel GMM: Arellano-Bond, Blundell-Bond, and Arellano and Bover's Hausman-Taylor.

The conditions are whitened by the one-step weight once. In those coordinates the first step is plain
least squares for the engine, and the second is the same solve with another weight.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from panelhx.arrays import Bools, Floats
from panelhx.design.codebook import PERIOD
from panelhx.design.equation import Variable, unshift
from panelhx.design.grid import Grid
from panelhx.design.lagged import TRUSTED, Builder, DynamicSpec, Slot, Stack
from panelhx.design.roles import Roles
from panelhx.engine.factor import factor_of, scaled_whitener, whitener
from panelhx.engine.rank import independent, null_space, span, unreached
from panelhx.engine.solve import Solution, solve
from panelhx.errors import DataError, IdentificationError, counted, listing
from panelhx.estimators.structure import check_not_exact, in_priority

DYNAMIC_METHODS = ("ab", "bb", "ht")


@dataclass(frozen=True)
class DynamicEstimate:
    """A GMM fit in l whitened conditions, of which the first `n_differenced` are the differenced equation's.

    Attributes
    ----------
    changing : list of int
        The places of the regressors that the differenced equation can tell apart.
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
    changing: list[int]
    stack: Stack
    whiten: Floats
    n_differenced: int
    projected: Floats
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

    @property
    def used(self) -> Bools:
        """The entities that have a row in it."""
        return np.asarray(np.any([slot.present for slot in self.slots], axis=0))

    def noise_variance(self, params: Floats) -> float:
        """Half the differenced residuals' mean square, in the units of the weighted conditions."""
        slots = [slot for slot in self.stack.slots if slot.differenced]
        df = sum(int(slot.present.sum()) for slot in slots) - len(self.changing)
        return sum(float(residuals(slot, params) ** 2 @ self.weights) for slot in slots) / (2 * df)

    def reported(self, root: Floats) -> tuple[Floats, Floats]:
        return unshift(self.solution.params, root, self.regressors, self.roles.response, self.grid.shift)


def residuals(slot: Slot, params: Floats) -> Floats:
    return np.asarray(slot.data[0] - params @ slot.data[1:])


def entity_scores(stack: Stack, params: Floats) -> Floats:
    """Z_i'e_i, (instruments, N)."""
    scores = np.zeros((stack.n_instruments, len(stack.slots[0].present)))
    for slot in stack.slots:
        errors = residuals(slot, params)
        for column, instrument in zip(slot.columns, slot.instruments, strict=True):
            scores[column] += instrument * errors
    return scores


def estimate_dynamic(grid: Grid, roles: Roles, spec: DynamicSpec) -> DynamicEstimate:
    builder = Builder(grid, roles, spec)
    if (count := np.count_nonzero(grid.weighted(builder.follows.any(axis=0)))) < 2:
        raise DataError(
            f"{'Only one' if count else 'No'} entity has complete rows in two consecutive periods. "
            "Use more periods, or fewer lags."
        )
    builder.check_size()
    regressors, changing, data = _estimable(builder)
    stack = builder.stack(regressors)
    crossed, products = _products(stack, builder)
    split = stack.n_differenced
    blocks = [scaled_whitener(crossed[:split, :split]), scaled_whitener(crossed[split:, split:])]
    whiten = block_diag(*blocks)
    projected = whiten @ products
    y, x = projected[:, 0], projected[:, 1:]
    _require(x, data[:, 1:], regressors, "Add lags (max_lags=) or instruments (iv:), or use more periods.")
    first = solution = solve(x, y)
    residual = np.append(1, -first.params)
    floor = np.abs(residual) @ builder.floors([roles.response, *regressors])
    check_not_exact(float(np.linalg.norm(data @ residual)), floor, roles.response.name)
    scores = whiten @ entity_scores(stack, first.params)
    influence, singular = first.root @ first.loading.T, False
    if spec.steps == 2:
        second = whitener(grid.weighted(scores) @ scores.T)
        if singular := len(second) < len(x):
            fix = "The two-step weight matrix has too low a rank: use steps=1 or more entities."
            _require(np.linalg.qr(second.T)[0].T @ x, x, regressors, fix)
        solution = solve(x, y, second)
        tilt = second.T @ (second @ (y - x @ solution.params))
        influence = _windmeijer(stack, whiten, grid, scores, tilt, solution, influence)
    return DynamicEstimate(
        grid, roles, spec, regressors, changing, stack, whiten, len(blocks[0]), projected, solution, scores, influence,
        singular,
    )  # fmt: skip


def _estimable(builder: Builder) -> tuple[list[Variable], list[int], Floats]:
    """The regressors less collinear ones; which of them differences tell apart; a factor of [y, X] on all rows."""
    response, ranked = builder.roles.response, in_priority(builder.roles.regressors)
    changes, levels = (builder.factor([*ranked, response], differenced) for differenced in (True, False))
    data, floors = np.vstack([changes, levels]), builder.floors([*ranked, response])
    check_not_exact(float(np.linalg.norm(changes[:, -1])), floors[-1], response.name)
    kept = independent(data[:, :-1], floors[:-1])
    seen, null = null_space(changes[:, kept], floors[kept])
    if not len(seen):
        raise DataError("Nothing is left to estimate: no regressor changes over time. Add one, such as lag(y, 1).")
    if (rows := int(builder.follows.sum())) <= len(seen):
        raise DataError(
            f"No residual degrees of freedom: {rows} differences for {len(seen)} coefficients. Use more data."
        )
    estimable = [ranked[place] for place in kept]
    if null.size and builder.levels:
        _check_levels(builder, estimable, null, [v for place, v in enumerate(estimable) if place not in seen])
    regressors = [variable for variable in builder.roles.regressors if variable in estimable]
    changing = [regressors.index(estimable[place]) for place in seen]
    return regressors, changing, data[:, [-1, *map(ranked.index, regressors)]]


def _check_levels(builder: Builder, regressors: list[Variable], null: Floats, owners: list[Variable]) -> None:
    """What differencing removes, the combinations `null`, must be identified by Z1 and the means of X1.

    X1 counts by how it differs between entities in the same period. Otherwise the mean of a trend or a period
    dummy would pass on an unbalanced panel, with nothing but attrition behind it.
    """
    grid, trusted = builder.grid, [variable for variable in builder.roles.variables if variable.label in TRUSTED]
    varying, sums = [variable.varies for variable in trusted], np.zeros((len(trusted), len(grid.entities)))
    for period in builder.levels:
        values, present = builder.data(trusted, period, differenced=False), grid.complete[period]
        sums += values - np.outer(values.sum(axis=1) / present.sum() * varying, present)
    means, dummies = builder.mean_basis(sums / grid.lengths, trusted), [v.label == PERIOD for v in owners]

    def rows(period: int) -> Floats:
        removed = null.T @ builder.data(regressors, period, differenced=False)
        return grid.weighted(np.vstack([means * grid.complete[period], removed[dummies], removed]), 0.5)

    count = len(means) + sum(dummies)
    factor = factor_of(lambda: map(rows, builder.levels), count + len(owners))
    instruments, removed = factor[:, :count], factor[:, count:]
    short, involved = unreached(span(instruments / np.linalg.norm(instruments, axis=0)).T @ removed, removed)
    if short:
        failing = [owners[place] for place in involved if owners[place].label not in {"z1", PERIOD}]
        hidden = " Beside the other regressors, it acts as time-invariant." * all(v.varies for v in failing)
        raise IdentificationError(
            f"Not identified: {listing(v.name for v in failing)}.{hidden} A time-invariant regressor that is "
            "correlated with the effect needs an x1: regressor whose mean varies between entities, and the model is "
            f"{counted(short, 'instrument')} short; period dummies and differenced instruments do not count. "
            "Put a regressor under x1:, move this one to z1: if it is uncorrelated with the effect, or use "
            "method='ab', which leaves it out."
        )


def _products(stack: Stack, builder: Builder) -> tuple[Floats, Floats]:
    """Z'HZ and Z'[y, X]. H is the band (2, -1) on differences, broken at gaps, and the identity on levels."""
    crossed = np.zeros((stack.n_instruments, stack.n_instruments))
    products = np.zeros((stack.n_instruments, len(stack.slots[0].data)))
    differenced = {slot.period: slot for slot in stack.slots if slot.differenced}
    for slot in stack.slots:
        weighted = builder.grid.weighted(slot.instruments)
        products[slot.columns] += weighted @ slot.data.T
        crossed[np.ix_(slot.columns, slot.columns)] += weighted @ slot.instruments.T * (2 if slot.differenced else 1)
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
    stack: Stack, whiten: Floats, grid: Grid, scores: Floats, tilt: Floats, solution: Solution, first: Floats
) -> Floats:
    """The two-step influence, plus what passes through the weight matrix from the first step.

    `tilt` is the weight matrix times the two-step conditions. The sandwich on this influence is
    Windmeijer's (2005) V + DV + VD' + D V1 D'.
    """
    raw_tilt, along_scores = whiten.T @ tilt, grid.weighted(tilt @ scores)
    by_instrument = np.zeros((stack.n_instruments, len(solution.params)))
    by_entity = np.zeros((len(solution.params), len(grid.entities)))
    for slot in stack.slots:
        by_instrument[slot.columns] += slot.instruments @ (slot.data[1:] * along_scores).T
        by_entity += slot.data[1:] * (raw_tilt[slot.columns] @ slot.instruments)
    direct = solution.root @ solution.loading.T
    return np.asarray(direct + direct @ (whiten @ by_instrument + scores @ grid.weighted(by_entity).T) @ first)
