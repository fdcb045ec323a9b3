"""The simulated panels on which speed and memory are measured."""

import numpy as np
import pandas as pd

A, B = [f"a{j}" for j in range(5)], [f"b{j}" for j in range(5)]
REGRESSORS = [*B, "w", *A, "g0", "g1"]
FORMULA = f"y ~ {' + '.join(B)} | w | x1: {' + '.join(A)} | z1: g0 + g1"
PERIODS = 10


def columns_by_year(n_entities, seed=0):
    """Yield each year's columns. X1 is a0..a4, X2 is b0..b4, Z1 is g0 and g1, Z2 is w, and every coefficient is 1."""
    random = np.random.default_rng(seed)
    u, g0, g1, own, *f = random.standard_normal((9, n_entities))
    fixed = {"w": sum(f) / 2 + u + own, "g0": g0, "g1": g1}
    for year in range(PERIODS):
        x = {name: level + random.standard_normal(n_entities) for name, level in zip(A + B, f + [u] * 5, strict=True)}
        y = 1 + sum(x.values()) + sum(fixed.values()) + u + random.standard_normal(n_entities)
        yield {"id": np.arange(n_entities), "year": np.full(n_entities, 2000 + year), "y": y, **x, **fixed}


def static_panel(n_entities):
    """Sorted by id and year, which are columns."""
    years = list(columns_by_year(n_entities))
    return pd.DataFrame({name: np.column_stack([year.pop(name) for year in years]).ravel() for name in list(years[0])})


def shuffled_with_text_ids(data):
    return data.assign(id="p" + data["id"].astype(str)).sample(frac=1, random_state=0, ignore_index=True)


def with_holes(data):
    """20% of the rows absent, and a missing value in 1% of the rest, spread over the columns."""
    random = np.random.default_rng(1)
    data = data[random.random(len(data)) >= 0.2].reset_index(drop=True)
    names = ["y", *REGRESSORS]
    hit = np.where(random.random(len(data)) < 0.01, random.integers(len(names), size=len(data)), -1)
    return data.assign(**{name: data[name].mask(hit == place) for place, name in enumerate(names)})


def dynamic_panel(n_entities):
    """y = 0.5 lag(y) + x + effect + noise, after a run-in of 20 periods."""
    random = np.random.default_rng(0)
    u, (x, y) = random.standard_normal(n_entities), random.standard_normal((2, 20 + PERIODS, n_entities))
    x += u
    for t in range(1, len(y)):
        y[t] += 0.5 * y[t - 1] + x[t] + u
    ids, years = np.divmod(np.arange(n_entities * PERIODS), PERIODS)
    return pd.DataFrame({"id": ids, "year": years + 2000, "y": y[20:].T.ravel(), "x": x[20:].T.ravel()})
