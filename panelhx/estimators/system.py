"""Systems of equations (Wyhowski 1988, chapter 4): each equation's own conditions, weighted together."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from panelhx.arrays import Floats
from panelhx.design.equation import Equation
from panelhx.design.instruments import FREE_OF_ENTITY
from panelhx.design.panel import Block
from panelhx.design.spaces import ONCE_EACH, Between, Levels
from panelhx.engine.factor import root, scaled_whitener
from panelhx.engine.solve import Solution, solve
from panelhx.errors import DataError, FormulaError
from panelhx.estimators.components import SystemVariance, read_fixed
from panelhx.estimators.conditions import Scores, regress
from panelhx.estimators.oneway import OneWay
from panelhx.estimators.static import Estimate, estimate, first_step, prune
from panelhx.estimators.structure import Spec

SYSTEM_METHODS = ("ht", "am", "bms", "re", "within")


@dataclass(frozen=True)
class JointScores:
    parts: list[Scores]

    def by_entity(self, block: Block) -> Floats:
        return np.asarray(sum(part.by_entity(block) for part in self.parts))

    def by_row(self, block: Block) -> Floats:
        return np.asarray(sum(part.by_row(block) for part in self.parts))


@dataclass(frozen=True)
class SystemEstimate:
    """`parts` carry the system's coefficients. `spread` is H'SH, the covariance of all their conditions."""

    names: tuple[str, ...]
    parts: tuple[Estimate, ...]
    spec: Spec
    three_stage: bool
    variance: SystemVariance
    regressors: Floats
    response: Floats
    spread: Floats
    solution: Solution

    def scores(self, onto: Floats) -> JointScores:
        ends = np.cumsum([len(part.conditions) for part in self.parts])[:-1]
        return JointScores([part.scores(rows) for part, rows in zip(self.parts, np.split(onto, ends), strict=True)])

    def reported(self, root: Floats) -> tuple[Floats, Floats]:
        ends = np.cumsum([len(part.solution.params) for part in self.parts])[:-1]
        moved = [p.reported(p.solution.params, rows) for p, rows in zip(self.parts, np.split(root, ends), strict=True)]
        return np.concatenate([params for params, _ in moved]), np.vstack([rows for _, rows in moved])


def share(equations: list[Equation]) -> list[Equation]:
    """Give every equation the instruments of all."""
    offered = {v.column: v for equation in equations for v in equation.variables if v.label != "endog"}
    trusted = {v.column for equation in equations for v in equation.under(FREE_OF_ENTITY)}
    shared = []
    for equation in equations:
        for variable in (equation.response, *equation.under({"endog"})):
            if variable.column in offered:
                raise FormulaError(
                    f"{variable.name!r} is endogenous in one equation and an instrument in another, so instruments "
                    "cannot be shared. Put it under endog: everywhere, or pass share_instruments=False."
                )
        own = {v.column: v.label in FREE_OF_ENTITY for v in equation.variables}
        added = [
            replace(variable, label="iv" if column in trusted else "iv2")
            for column, variable in offered.items()
            if own.get(column) != (column in trusted)
        ]
        shared.append(replace(equation, variables=(*equation.variables, *added)))
    return shared


def estimate_system(names: tuple[str, ...], equations: list[Equation], spec: Spec, three_stage: bool) -> SystemEstimate:
    structure = OneWay(equations[0].sample)
    if spec.fixed:
        noise, effects = read_fixed(spec.fixed, {"sigma_e": len(names), "sigma_u": len(names)})
    else:
        noise, effects = _components(equations, spec, structure)
    parts = [
        estimate(equation, replace(spec, fixed={"sigma2_e": noise[j, j], "sigma2_u": effects[j, j]}), structure)
        for j, equation in enumerate(equations)
    ]
    regressors = block_diag(*(part.conditions.projected @ part.equation.x for part in parts))
    response = np.concatenate([part.conditions.projected @ part.equation.y for part in parts])
    spread = np.block([
        [_cross(a, b, noise[j, k], effects[j, k]) for k, b in enumerate(parts)] for j, a in enumerate(parts)
    ])  # fmt: skip
    spread *= structure.moments.total(1) / structure.moments.n_rows
    if three_stage and len(scaled_whitener(noise)) < len(noise):
        raise DataError(
            "The equations' errors are collinear, as when shares sum to one or an equation is repeated. "
            "Drop one equation, or use estimator='2sls'."
        )
    whiten = scaled_whitener(spread) if three_stage else np.diag(spread.diagonal() ** -0.5)
    solution = solve(regressors, response, whiten)
    own = np.split(solution.params, np.cumsum([len(part.solution.params) for part in parts])[:-1])
    parts = [replace(p, solution=replace(p.solution, params=params)) for p, params in zip(parts, own, strict=True)]
    variance = SystemVariance(noise, effects, names)
    return SystemEstimate(names, tuple(parts), spec, three_stage, variance, regressors, response, spread, solution)


def _components(equations: list[Equation], spec: Spec, structure: OneWay) -> tuple[Floats, Floats]:
    moments, noises, totals, leaks = structure.moments, [], [], []
    for written in equations:
        if spec.method == "within":
            residual = estimate(written, spec, structure).residual
            once = Between(moments, ONCE_EACH)
            centred = once.factor @ regress(once, residual, np.eye(moments.width, 1)).residual
            noises.append(structure.within.factor @ residual / np.sqrt(moments.total(1) - moments.total()))
            totals.append(centred / np.sqrt(moments.total() - moments.unit))
            leaks.append(0.0)
            continue
        equation = prune(written, spec.method, {"levels": Levels(moments)})
        step, enough = first_step(equation, structure, spec.method)
        found = structure.residuals(equation, step, spec, enough)
        noises.append(found.noise)
        totals.append(found.total)
        leaks.append(found.leak)
    noise = np.array(noises) @ np.array(noises).T
    return noise, _semidefinite(np.array(totals) @ np.array(totals).T - noise * np.sqrt(np.outer(leaks, leaks)))


def _semidefinite(matrix: Floats) -> Floats:
    """Clip the correlations, so that each equation keeps the variance that its own fit would give it."""
    scale = np.sqrt(np.maximum(matrix.diagonal(), 0))
    divisor = np.where(scale > 0, scale, np.inf)
    factor = root(matrix / divisor / divisor[:, None])
    factor *= (scale / np.maximum(np.linalg.norm(factor, axis=1), 1e-300))[:, None]
    return np.asarray(factor @ factor.T)


def _cross(a: Estimate, b: Estimate, noise: float, effect: float) -> Floats:
    """The covariance of two equations' conditions. Strata are orthogonal, so it is block diagonal."""
    blocks = []
    for ours, theirs in zip(a.conditions.strata.values(), b.conditions.strata.values(), strict=True):
        variances = np.full(len(ours.basis), noise)
        if isinstance(ours.space, Between) and isinstance(theirs.space, Between):
            lengths = a.equation.moments.between[1]
            variances = (noise + lengths * effect) * ours.space.scale(lengths) * theirs.space.scale(lengths)
        blocks.append((ours.basis.T * variances) @ theirs.basis)
    return np.asarray(block_diag(*blocks))
