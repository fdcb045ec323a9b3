"""The peers, each as a call from formula and frame to coefficients and standard errors."""

import importlib.util
import shutil
import subprocess
import tempfile
from pathlib import Path

import pandas as pd
from panels import REGRESSORS, A, B


def installed(name):
    if name != "plm":
        return importlib.util.find_spec(name) is not None
    rscript = shutil.which("Rscript")
    return bool(rscript) and subprocess.run([rscript, "-e", "library(plm)"], capture_output=True).returncode == 0


def figures(params, errors):
    table = pd.DataFrame({"estimate": params, "std_error": errors})
    return table.rename(index=dict.fromkeys(["(Intercept)", "_cons", "const"], "Intercept"))


def random_effects(data, response="y", regressors=REGRESSORS):
    """The yardstick. Indexing and sorting its frame are not timed."""
    from linearmodels import RandomEffects

    formula = f"{response} ~ 1 + {' + '.join(regressors)}"
    indexed = data.set_index(["id", "year"]).sort_index().dropna()

    def call():
        res = RandomEffects.from_formula(formula, indexed).fit()
        return figures(res.params, res.std_errors)

    return call


def pyfixest_within(data):
    import pyfixest

    def call():
        res = pyfixest.feols(f"y ~ {' + '.join(B + A)} | id", data, vcov="iid", lean=True)
        return figures(res.coef(), res.se())

    return call


def statspai_ht(data, method):
    import statspai

    def call():
        options = {"id": "id", "time": "year", "endog": [*B, "w"], "method": {"ht": "ht", "am": "amacurdy"}[method]}
        res = statspai.xthtaylor(f"y ~ {' + '.join(REGRESSORS)}", data, **options)
        return figures(res.params, res.std_errors)

    return call


def plm(data, model):
    """Seconds and figures from plm.R, which times the fit alone."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "panel.csv"), index=False)
        subprocess.run(["Rscript", str(Path(__file__).with_name("plm.R")), folder, model], check=True)
        table = pd.read_csv(Path(folder, "figures.csv"), index_col=0)
    return table["seconds"].iloc[0], figures(table["estimate"], table["std_error"])
