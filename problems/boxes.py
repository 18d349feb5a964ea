"""The test functions as problems: each one's size, box, start and true optimum."""

from collections.abc import Callable
from math import inf, pi
from typing import Any

from jaxopt_nsg import Problem
from problems.entry import CUSTOMARY, LINE_SEARCH_STUDY, NSGSP, PSO_NSG, Entry, box, generic_start, vector
from problems.functions import planar, scalable, valleys, wells

ENTRIES: dict[str, Entry] = {}

_DOMAINS: dict[str, tuple[Any, Any]] = {}


def known_domain(fun: Callable[..., Any], n: int, f_star: float | None) -> tuple[Any, Any] | None:
    """A box, often all of space, in which `fun` is regular and never below `f_star`; None if we know none."""
    name = getattr(fun, "__name__", "")
    if name not in ENTRIES:
        return None
    ours = ENTRIES[name].build(n)
    return _DOMAINS[name] if ours.fun is fun and ours.f_star == f_star else None


def _add(
    fun: Callable[..., Any],
    source: str,
    n: int,
    sides: tuple[Any, Any],
    f_star: float,
    x_star: Any,
    *,
    step: int | None = None,
    smallest: int = 1,
    f_star_each: float = 0.0,
    x0: Any = None,
    domain: tuple[Any, Any] = (-inf, inf),
) -> None:
    """Register `fun`, whose least value is `f_star` plus `f_star_each` for each variable."""

    def build(n: int) -> Problem:
        bounds = box(*sides, n)
        # No method of the line-search study handles bounds: its boxes are only plot windows.
        bounded = source != LINE_SEARCH_STUDY
        return Problem(
            fun,
            generic_start(*bounds) if x0 is None else vector(x0, n),
            name=fun.__name__,
            bounds=bounds if bounded else None,
            start_box=None if bounded else bounds,
            f_star=f_star + n * f_star_each,
            x_star=vector(x_star, n),
            source=source,
        )

    ENTRIES[fun.__name__] = Entry(build, n, step, smallest)
    _DOMAINS[fun.__name__] = domain


_add(scalable.sphere, NSGSP, 30, (-5.12, 5.12), 0, 0, step=1)
_add(scalable.ellipsoid, CUSTOMARY, 30, (-5.12, 5.12), 0, 0, step=1)
_add(scalable.zakharov, NSGSP, 30, (-100, 100), 0, 0, step=1)
_add(scalable.exponential, NSGSP, 10, (-1, 1), 1, 0, step=1)
_add(scalable.rosenbrock, NSGSP, 2, (-2.048, 2.048), 0, 1, step=1, smallest=2, x0=(-1.2, 1))
_add(scalable.extended_rosenbrock, PSO_NSG, 10, (-100, 100), 0, 1, step=2)
_add(scalable.powell_singular, PSO_NSG, 40, (-100, 100), 0, 0, step=4)
_add(scalable.styblinski_tang, NSGSP, 2, (-4, 4), 0, -2.903534027771, step=1, f_star_each=-39.16616570377141)
_add(scalable.griewank, NSGSP, 10, (-600, 600), 0, 0, step=1)
_add(scalable.rastrigin, NSGSP, 10, (-5.12, 5.12), 0, 0, step=1)
_add(scalable.cosine_mixture, NSGSP, 6, (-1, 1), 0, 0, step=1, f_star_each=-0.1)
_add(scalable.ackley, CUSTOMARY, 30, (-32.768, 32.768), 0, 0, step=1)
_add(scalable.schwefel, CUSTOMARY, 20, (-500, 500), 0, 420.968746359982, step=1, domain=(-500, 500))

_add(valleys.aluffi_pentini, NSGSP, 2, (-10, 10), -0.35238607380003645, (-1.046680531805, 0))
_add(valleys.bohachevsky1, NSGSP, 2, (-100, 100), 0, 0)
_add(valleys.branin, NSGSP, 2, ((-5, 0), (10, 15)), 5 / (4 * pi), (pi, 2.275))
_add(valleys.six_hump_camel, NSGSP, 2, (-5, 5), -1.0316284534898776, (0.0898420131, -0.712656403021))
_add(valleys.shubert, NSGSP, 2, (-10, 10), -186.7309088310238, (-1.42512842832, -0.800321100472))
_add(valleys.shubert_sum, NSGSP, 2, (-10, 10), -24.06249888433428, -0.491390836259)
_add(valleys.pen_holder, NSGSP, 2, (-11, 11), -0.9635348327265058, 9.64616767041, domain=(-11, 11))
_add(valleys.bird, NSGSP, 2, (-2 * pi, 2 * pi), -106.76453674926474, (4.70104313025, 3.152938503725))
_add(
    valleys.eason_fenton,
    NSGSP,
    2,
    (0, 10),
    1.744152005587739,
    (1.743452086941, 2.029694710001),
    domain=(0.5, inf),
)
_add(valleys.colville, PSO_NSG, 4, (-10, 10), 0, 1)
_add(valleys.sine_sphere, PSO_NSG, 2, (-50, 50), 0, 0)
_add(valleys.goldstein_price, PSO_NSG, 2, (-2, 2), 3, (0, -1))
_add(valleys.schaffer_f6, PSO_NSG, 2, (-100, 100), 0, 0)
_add(valleys.powell_badly_scaled, PSO_NSG, 2, (-100, 100), 0, (1.0981593296998877e-05, 9.106146739865942))

_add(wells.shekel5, NSGSP, 4, (0, 10), -10.153199679058227, (4.00003715282, 4.000133276592))
_add(
    wells.shekel7,
    NSGSP,
    4,
    (0, 10),
    -10.402940566818662,
    (4.000572916186, 4.000689366185, 3.999489708859, 3.999606158859),
)
_add(wells.hartmann3, NSGSP, 3, (0, 1), -3.862782147820755, (0.11461433859, 0.555648849972, 0.852546953521))
_add(
    wells.hartmann6,
    NSGSP,
    6,
    (0, 1),
    -3.3223680114155147,
    (0.201689511007, 0.150010691823, 0.476873974222, 0.275332430494, 0.3116516166, 0.657300534066),
)

_MCCORMICK_WINDOW = ((1.5, 0.5), (3.5, 2.5))

_add(planar.coupled_quadratic, LINE_SEARCH_STUDY, 2, (-3, 3), 0, 0, x0=(-3, -3))
_add(planar.quadratic_sine, LINE_SEARCH_STUDY, 2, (-1, (1, 3)), -1, (0, pi / 2), x0=(0.9, -0.2))
_add(planar.beale, LINE_SEARCH_STUDY, 2, (-4.5, 4.5), 0, (3, 0.5), x0=(-1.5, -3.75))
_add(planar.booth, LINE_SEARCH_STUDY, 2, (-10, 10), 0, (1, 3), x0=(-9.5, 9.5))
_add(planar.matyas, LINE_SEARCH_STUDY, 2, (-10, 10), 0, 0, x0=(-8, -9.5))
_add(planar.easom, LINE_SEARCH_STUDY, 2, (1.75, 4.5), -1, pi, x0=(1.9, 4.35))
_add(
    planar.mccormick,
    LINE_SEARCH_STUDY,
    2,
    _MCCORMICK_WINDOW,
    2 * pi / 3 - 3**0.5 / 2,
    (2 * pi / 3 + 0.5, 2 * pi / 3 - 0.5),
    x0=(1.6, 2.4),
    domain=_MCCORMICK_WINDOW,
)
_add(
    planar.quartic,
    LINE_SEARCH_STUDY,
    2,
    (-2, 2),
    -6.496118935491065,
    (-1.142054928369, 0.5433724812051),
    x0=(1.9, -1.9),
)
_add(planar.schwefel_2_21, LINE_SEARCH_STUDY, 2, (-50, 50), 0, 0, x0=(-48, 43))
_add(planar.schwefel_2_22, LINE_SEARCH_STUDY, 2, (-5, 5), 0, 0, x0=(2.75, -5))
_add(planar.brown, LINE_SEARCH_STUDY, 2, (-1.5, 1.5), 0, 0, x0=(-1.5, 1.25))
_add(planar.shifted_l1, LINE_SEARCH_STUDY, 2, (-20, 20), 0, 1, x0=(-8, 20))
