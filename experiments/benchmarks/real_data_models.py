"""Regressions on the unscaled data sets that ship with statsmodels and scikit-learn. Each has one minimum.

Those packages document the source of each data set. A loss takes `xp`, which is `jax.numpy` or `numpy`.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy.special import gammaln
from sklearn import datasets as sklearn_data
from statsmodels import datasets as statsmodels_data

HALVES = ("tuning", "report")
ROWS = 1000
"""A larger data set keeps every k-th row, for the least k that leaves at most this many."""


class Data(NamedTuple):
    X: Any
    y: Any
    extra: Any = None
    """What else the loss needs of each row."""


def gaussian(x: Any, data: Data, xp: Any) -> Any:
    """The last variable is log σ."""
    z = (data.y - data.X @ x[:-1]) * xp.exp(-x[-1])
    return xp.sum(z**2 / 2 + x[-1] + float(np.log(2 * np.pi)) / 2)


def logistic(x: Any, data: Data, xp: Any) -> Any:
    """There are `y` successes in `extra` trials."""
    eta = data.X @ x
    return xp.sum(data.extra * xp.logaddexp(0, eta) - data.y * eta)


def poisson(x: Any, data: Data, xp: Any) -> Any:
    """`extra` is log y!."""
    eta = data.X @ x
    return xp.sum(xp.exp(eta) - data.y * eta + data.extra)


def exponential(x: Any, data: Data, xp: Any) -> Any:
    """`y` is the time, and `extra` is 0 where that is censored."""
    eta = data.X @ x
    return xp.sum(data.y * xp.exp(-eta) + data.extra * eta)


def weibull(x: Any, data: Data, xp: Any) -> Any:
    """As an accelerated failure time. The last variable is log σ."""
    z = (xp.log(data.y) - data.X @ x[:-1]) * xp.exp(-x[-1])
    return xp.sum(xp.exp(z) - data.extra * (z - x[-1] - xp.log(data.y)))


def cox(x: Any, data: Data, xp: Any) -> Any:
    """With Breslow's ties. The times fall from row to row, and those at risk end at the row `y`."""
    eta = data.X @ x
    return xp.sum(data.extra * (xp.logaddexp.accumulate(eta)[data.y] - eta))


def squares(x: Any, data: Data, xp: Any) -> Any:
    return xp.mean((data.y - data.X @ x) ** 2) / 2


@dataclass(frozen=True, eq=False)
class Model:
    loss: Callable[[Any, Data, Any], Any]
    data: Data
    l1: Any = None
    """The weight of each variable."""
    bounds: Any = None
    rows: Any = None
    """A matrix, and its lower and upper sides."""
    ball: Any = None
    """The most that the squares of the slopes may add up to."""
    name: str = ""
    family: str = ""
    half: str = ""

    @property
    def size(self) -> int:
        return self.data.X.shape[1] + (self.loss in (gaussian, weibull))

    def squared_slopes(self, x: Any) -> Any:
        return (x[1 : self.data.X.shape[1]] ** 2).sum()

    def value(self, x: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return float(self.loss(x, self.data, np) + (0 if self.l1 is None else self.l1 @ np.abs(x)))

    def astype(self, dtype: Any) -> "Model":
        cast = lambda a: a if np.asarray(a).dtype.kind == "i" else np.asarray(a, dtype)
        numbers = {field: getattr(self, field) for field in ("data", "l1", "bounds", "rows", "ball")}
        return replace(self, **jax.tree.map(cast, numbers))


def _thin(table: pd.DataFrame, rows: int = ROWS) -> pd.DataFrame:
    return table.iloc[:: -(-len(table) // rows)]


def _statsmodels(name: str) -> pd.DataFrame:
    return _thin(getattr(statsmodels_data, name).load_pandas().data.dropna())


def _sklearn(name: str, **options: Any) -> pd.DataFrame:
    return getattr(sklearn_data, f"load_{name}")(as_frame=True, **options).frame


def _regression(loss: Any, y: Any, columns: Any, extra: Any = None) -> Model:
    """The first variable is the intercept."""
    y = np.asarray(y, float)
    if extra is None and loss not in (gaussian, squares):
        extra = gammaln(y + 1) if loss is poisson else np.ones_like(y)
    X = np.column_stack([np.ones_like(y), np.asarray(columns, float)])
    return Model(loss, Data(np.ascontiguousarray(X), y, None if extra is None else np.asarray(extra, float)))


def _on_the_rest(loss: Any, table: pd.DataFrame, response: str) -> Model:
    return _regression(loss, table[response], table.drop(columns=response))


def _powers(column: Any, degree: int) -> np.ndarray:
    return np.asarray(column, float)[:, None] ** np.arange(1, degree + 1)


def _dummies(column: Any) -> np.ndarray:
    return pd.get_dummies(column, drop_first=True).to_numpy(float)


def _cox(times: Any, columns: Any, events: Any) -> Model:
    times, X, events = (np.asarray(array, float) for array in (times, columns, events))
    order = np.argsort(-times, kind="stable")
    last = np.searchsorted(-times[order], -times[order], side="right") - 1
    return Model(cox, Data(np.ascontiguousarray(X[order]), last.astype(np.int32), events[order]))


def _lasso(table: pd.DataFrame, response: str, weight: float) -> Model:
    model = _on_the_rest(squares, table, response)
    return replace(model, l1=weight * (np.arange(model.size) > 0))


def _bounded(model: Model, lower: float, upper: float) -> Model:
    """The bounds are on the slopes."""
    is_slope = np.isin(np.arange(model.size), np.arange(1, model.data.X.shape[1]))
    return replace(model, bounds=(np.where(is_slope, lower, -np.inf), np.where(is_slope, upper, np.inf)))


def _with_rows(model: Model, matrix: Any, lower: Any, upper: Any) -> Model:
    """The columns of `matrix` are the first slopes."""
    A = np.zeros((len(matrix), model.size))
    A[:, 1 : 1 + len(matrix[0])] = matrix
    return replace(model, rows=(A, np.full(len(A), lower, float), np.full(len(A), upper, float)))


def _families() -> dict[str, dict[str, Model]]:
    macro, heart, strikes = map(_statsmodels, ("macrodata", "heart", "strikes"))
    nile, sunspots, grunfeld = map(_statsmodels, ("nile", "sunspots", "grunfeld"))
    star, fair, modes = map(_statsmodels, ("star98", "fair", "modechoice"))
    cancer, crime, visits = map(_statsmodels, ("cancer", "statecrime", "randhie"))
    diabetes, tumours = _sklearn("diabetes", scaled=False), _sklearn("breast_cancer")
    wine, digits = _sklearn("wine"), _thin(_sklearn("digits"), 600)
    # Pixels that are always blank would leave the columns dependent.
    digits = digits.loc[:, digits.any()]
    sea = _statsmodels("elnino").iloc[:, :7].melt("YEAR")
    votes = _statsmodels("anes96").drop(columns="logpopul")
    trips = modes[modes.choice == 1]
    year = macro.year + (macro.quarter - 1) / 4
    choice = _regression(logistic, modes.choice, modes[["invc", "invt", "ttme", "gc", "hinc", "psize"]])
    affairs = _regression(logistic, fair.affairs > 0, np.c_[_dummies(fair.age), fair.iloc[:, [0, 2, 3, 4]]])
    output = _regression(gaussian, macro.realgdp, macro[["realcons", "realinv", "realgovt", "pop", "year"]])
    return {
        "Gaussian": {
            "longley": _on_the_rest(gaussian, _statsmodels("longley"), "TOTEMP"),
            "scotland": _on_the_rest(gaussian, _statsmodels("scotland"), "YES"),
            "diabetes": _on_the_rest(gaussian, diabetes, "target"),
            "grunfeld": _regression(
                gaussian,
                grunfeld.invest,
                np.c_[grunfeld[["value", "capital"]], _dummies(grunfeld.firm), _dummies(grunfeld.year)],
            ),
            "engel": _on_the_rest(gaussian, _statsmodels("engel"), "foodexp"),
            "elnino": _regression(gaussian, sea.value, np.c_[_dummies(sea.YEAR), _dummies(sea.variable)]),
        },
        "trend": {
            "inflation quadratic": _regression(gaussian, macro.infl, _powers(year, 2)),
            "nile quadratic": _regression(gaussian, nile.volume, _powers(nile.year, 2)),
            "gdp quadratic": _regression(gaussian, macro.realgdp, _powers(year, 2)),
            "unemployment quadratic": _regression(gaussian, macro.unemp, _powers(year, 2)),
            "gdp cubic": _regression(gaussian, macro.realgdp, _powers(year, 3)),
            "sunspots cubic": _regression(gaussian, sunspots.SUNACTIVITY, _powers(sunspots.YEAR, 3)),
        },
        "logistic": {
            "spector": _on_the_rest(logistic, _statsmodels("spector"), "GRADE"),
            "anes96": _on_the_rest(logistic, votes, "vote"),
            # With all 30 columns the classes are separable.
            "breast cancer": _regression(logistic, tumours.target, tumours.iloc[:, :10]),
            "star98": _regression(logistic, star.NABOVE, star.iloc[:, 2:], star.NABOVE + star.NBELOW),
        },
        "Poisson": {
            "cpunish": _on_the_rest(poisson, _statsmodels("cpunish"), "EXECUTIONS"),
            "committee": _on_the_rest(poisson, _statsmodels("committee"), "BILLS104"),
            "randhie": _on_the_rest(poisson, visits, "mdvis"),
            "cancer": _regression(poisson, cancer.cancer, _powers(cancer.population, 2)),
        },
        "survival": {
            "heart Cox": _cox(heart.survival, _powers(heart.age, 2), heart.censors),
            "travel Cox": _cox(trips.invt, trips[["ttme", "invc", "hinc", "psize"]], trips.choice),
            "travel Weibull": _regression(weibull, trips.invt, trips[["ttme", "invc", "hinc", "psize"]]),
            "heart Weibull": _regression(weibull, heart.survival, _powers(heart.age, 2), heart.censors),
            "heart exponential": _regression(exponential, heart.survival, heart.age, heart.censors),
            "strikes exponential": _regression(exponential, strikes.duration, _powers(strikes.iprod, 2)),
        },
        "lasso": {
            "diabetes": _lasso(diabetes, "target", 10.0),
            "statecrime": _lasso(crime, "violent", 100.0),
            "digits": _lasso(digits, "target", 0.2),
            "wine": _lasso(wine, "alcohol", 0.02),
        },
        "bounds": {
            "diabetes Gaussian": _bounded(_on_the_rest(gaussian, diabetes, "target"), 0, np.inf),
            "statecrime Gaussian": _bounded(_on_the_rest(gaussian, crime, "murder"), 0, np.inf),
            "modechoice logistic": _bounded(choice, -np.inf, 0),
            "committee Poisson": _bounded(
                _on_the_rest(poisson, _statsmodels("committee"), "BILLS104"), -0.1, 0.1
            ),
        },
        "linear": {
            # The slopes of the three kinds of spending add up to 3, and the second is at most the first.
            "gdp Gaussian": _with_rows(output, [[1, 1, 1], [-1, 1, 0]], [3, -np.inf], [3, 0]),
            # The effect of age never falls from one group to the next.
            "fair logistic": _with_rows(affairs, np.eye(5) - np.eye(5, k=-1), 0, np.inf),
        },
        "nonlinear": {
            "anes96 logistic": replace(_on_the_rest(logistic, votes, "vote"), ball=1.0),
            "copper Gaussian": replace(
                _on_the_rest(gaussian, _statsmodels("copper"), "WORLDCONSUMPTION"), ball=1e6
            ),
        },
    }


@functools.cache
def models() -> dict[str, Model]:
    """By name. The models of each family are dealt to the halves in turn."""
    dealt = [
        replace(model, name=f"{family}/{name}", family=family, half=HALVES[place % 2])
        for family, members in _families().items()
        for place, (name, model) in enumerate(members.items())
    ]
    return {model.name: model for model in dealt}
