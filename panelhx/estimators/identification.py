"""Identification by rank, before solving, with an error that says what would mend it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from panelhx.arrays import Floats
from panelhx.design.codebook import PERIOD
from panelhx.design.equation import INTERCEPT, Equation, Variable
from panelhx.design.instruments import HAUSMAN_TAYLOR, STARRED, instrument_labels, instruments
from panelhx.design.spaces import Between, Space, Within
from panelhx.engine.rank import independent, unreached
from panelhx.errors import IdentificationError, PanelhxError, counted, listing
from panelhx.estimators.conditions import Conditions, stack, stratum
from panelhx.estimators.structure import Structure, WithinStep


@dataclass(frozen=True)
class Shortfall:
    """How many instruments are lacking, and the regressors that suffer."""

    count: int
    failing: list[Variable]


def shortfall(
    equation: Equation, spaces: Mapping[str, Space], method: str, x: Floats, owners: list[Variable]
) -> Shortfall:
    """Test whether the instruments in these strata reach every direction of the columns x."""
    kept = independent(*stack(list(spaces.values()), x))
    # On an unbalanced panel the means of period dummies vary, but only through attrition.
    trusted = equation
    if method in HAUSMAN_TAYLOR and (dummies := equation.under({PERIOD})):
        trusted = equation.without(dummies)
        trusted = replace(trusted, variables=(INTERCEPT, *trusted.variables))  # without one, the dummies sum to it
    strata = {
        name: stratum(space, instruments(equation if name == "within" else trusted, name, method))
        for name, space in spaces.items()
    }
    conditions = Conditions(strata)
    count, involved = unreached(conditions.projected @ x[:, kept], conditions.data @ x[:, kept])
    failing = [owners[kept[place]] for place in involved]
    suspects = [v for v in failing if v.label in {"z2", "w2", "x2", "x3", "x4", "endog"}]
    if method not in HAUSMAN_TAYLOR:
        suspects = [v for v in failing if v.label == "endog"]
    return Shortfall(count, suspects or failing)


def require(equation: Equation, spaces: Mapping[str, Space], method: str) -> None:
    """Refuse `endog:` regressors that the excluded instruments do not identify in these strata."""
    if equation.under({"endog"}):
        found = shortfall(equation, spaces, method, equation.x, equation.regressors)
        if found.count:
            kinds = {
                "within": " that vary over time",
                "differences": " that vary over time",
                "between": " that vary between entities",
            }
            excluded = listing(v.name for v in equation.under({"iv", "iv2"})) or "none"
            raise IdentificationError(
                f"Not identified: {listing(v.name for v in found.failing)}. Each endog: regressor needs its own "
                f"excluded instrument, and the model is {found.count} short of ones{kinds.get(next(iter(spaces)), '')} "
                f"(it has {excluded}). Add instruments under iv: or iv2:, or move regressors out of endog:."
            )


def identify(equation: Equation, structure: Structure, step: WithinStep, method: str) -> str:
    """Return "ht" if HT's instruments are enough, else the method if its own are; else refuse."""
    if method not in HAUSMAN_TAYLOR and not equation.under({"endog"}):
        return method
    spaces = structure.spaces(None)
    for candidate in dict.fromkeys(["ht" if method in HAUSMAN_TAYLOR else method, method]):
        found = shortfall(equation, spaces, candidate, step.unseen, step.owners)
        if not found.count:
            return candidate
    raise IdentificationError(explain(equation, structure, step, method, found))


def explain(equation: Equation, structure: Structure, step: WithinStep, method: str, found: Shortfall) -> str:
    names = listing(variable.name for variable in found.failing)
    over_periods = all(variable.label == "w2" for variable in found.failing)
    name, across = ("periods", "periods") if over_periods else ("between", "entities")
    space = structure.spaces(None)[name]
    trusted = instrument_labels(name, method)
    useful = varying_means(equation, space, equation.under(trusted & {"x1", "x2", "x3", "iv", "iv2"}))
    movable = varying_means(equation, space, equation.under({"x2", "x3", "x4"} - trusted))
    fixes = []
    if movable:
        fixes.append(f"move {found.count} of {listing(movable)} to x1:, if uncorrelated with the effect")
    fixes.append("add an instrument under x1: or iv:")
    if doubted := [v for v in found.failing if v.label in {"z2", "w2"}]:
        fixes.append(
            f"move {listing(v.name for v in doubted)} to {doubted[0].label[0]}1:, if uncorrelated with the effect"
        )
    if method in HAUSMAN_TAYLOR and not equation.under({"slopes"}) and not over_periods:
        larger = [other for other in ("am", "bms") if other != method and _identifies(equation, other)]
        fixes += [f"use method={other!r}, whose extra instruments identify the model" for other in larger[:1]]
    fixes.append("use method='within', which leaves out what does not vary")
    return (
        f"Not identified under {method}: {names}. Each such regressor needs an instrument that varies between "
        f"{across}, and the model is {counted(found.count, 'instrument')} short (it has {listing(useful) or 'none'}; "
        f"period dummies and columns with a constant mean do not count). To identify it: {'; or '.join(fixes)}."
    )


def varying_means(equation: Equation, space: Space, variables: list[Variable]) -> list[str]:
    """The names of the variables that are not constant in a space of means."""
    return [v.name for v in variables if 1 in independent(*space.of(equation.load([INTERCEPT, v])))]


def _identifies(equation: Equation, method: str) -> bool:
    """Whether a method with more instruments would do, where that can be found out."""
    try:
        sample = equation.sample.with_stars([v.column for v in equation.under(STARRED[method]) if v.varies])
    except PanelhxError:
        return False
    larger = replace(equation, sample=sample)
    spaces = {"within": Within(sample.moments), "between": Between(sample.moments)}
    return not shortfall(larger, spaces, method, larger.x, larger.regressors).count
