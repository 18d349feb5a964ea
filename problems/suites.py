"""Each paper's list of problems, with its sizes, boxes and starts."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jaxopt_nsg import Problem
from problems.entry import LINE_SEARCH_STUDY, box, generic_start, vector
from problems.registry import check_name, get


def _named(names: str) -> list[Problem]:
    return [get(name) for name in names.split()]


def _sized(name: str, *sizes: int) -> list[Problem]:
    return [replace(get(name, n), name=f"{name}-{n}") for n in sizes]


def _in_box(problem: Problem, lower: Any, upper: Any, suffix: str = "") -> Problem:
    bounds = box(lower, upper, problem.x0.size)
    return replace(problem, bounds=bounds, x0=generic_start(*bounds), name=problem.name + suffix)


def _nsgsp_functions() -> list[Problem]:
    return [
        *_named("griewank rastrigin aluffi_pentini bohachevsky1 branin six_hump_camel shekel5 shekel7"),
        *_named("shubert pen_holder styblinski_tang cosine_mixture rosenbrock hartmann3 hartmann6 bird"),
        *_named("sphere zakharov"),
        _in_box(get("six_hump_camel"), (-3, -2), (3, 2), "-narrow"),
        *_named("exponential eason_fenton"),
    ]


def _nsgsp_sizes() -> list[Problem]:
    return [*_sized("griewank", 10, 20, 50), *_sized("rastrigin", 10, 20, 50), *_nsgsp_functions()[2:]]


def _pso_nsg_functions() -> list[Problem]:
    return [
        *_named("rosenbrock shubert colville"),
        *_sized("powell_singular", 40, 100, 200),
        *_named("sine_sphere goldstein_price"),
        # The paper states [-100, 100], but its Table 1 repeats the figures that Table 2 gives for this box.
        *(_in_box(problem, -10, 10) for problem in _sized("extended_rosenbrock", 4, 10, 40, 100)),
        _in_box(get("griewank", 6), -1, 1),
        *_named("schaffer_f6 powell_badly_scaled"),
    ]


def _pso_nsg_boxes() -> list[Problem]:
    return [_in_box(get("extended_rosenbrock", 10), -side, side, f"-box{side}") for side in (1, 10, 50, 100)]


def _line_search_study() -> list[Problem]:
    rosenbrock = replace(
        get("rosenbrock"), x0=vector(-1.8, 2), bounds=None, start_box=box(-2, 2, 2), source=LINE_SEARCH_STUDY
    )
    return [
        *_named("coupled_quadratic quadratic_sine"),
        rosenbrock,
        *_named("beale booth matyas easom mccormick quartic schwefel_2_21 schwefel_2_22 brown shifted_l1"),
    ]


def _sprgb_medium() -> list[Problem]:
    return [
        *_named("hs48 hs62 hs105 hs112 horst_concave levy_montalvo bilinear concave_box"),
        *_named("concave_transport antenna antenna_tied"),
    ]


def _global() -> list[Problem]:
    return [
        *_named("rosenbrock shubert colville"),
        *_sized("powell_singular", 40, 200),
        *_named("sine_sphere goldstein_price"),
        *_sized("extended_rosenbrock", 10, 100),
        _in_box(get("griewank", 6), -1, 1, "-6"),
        *_sized("griewank", 10),
        *_named("schaffer_f6 powell_badly_scaled shekel5 hartmann6"),
        *_sized("rastrigin", 10, 50),
        *_sized("ackley", 30),
        *_sized("schwefel", 20),
        replace(get("rastrigin", 10, rotate=0), name="rastrigin-10 rotated"),
    ]


def _joined(*names: str) -> Callable[[], list[Problem]]:
    return lambda: [problem for name in names for problem in suite(name)]


_SUITES: dict[str, Callable[[], list[Problem]]] = {
    "nsgsp": _joined("nsgsp_sizes", "nsgsp_constrained", "nsgsp_servomotor", "nsgsp_designs"),
    "nsgsp_functions": _nsgsp_functions,
    "nsgsp_sizes": _nsgsp_sizes,
    "nsgsp_constrained": lambda: _named("bracken_mccormick himmelblau_constrained g04 g09 g07"),
    "nsgsp_servomotor": lambda: _named("servomotor_lqr servomotor_open_loop"),
    "nsgsp_designs": lambda: _named("pressure_vessel_nsgsp_discrete spring speed_reducer three_bar_truss"),
    "discrete": lambda: _named(
        "pressure_vessel_grid pressure_vessel_nsgsp_grid gear_train "
        "speed_reducer_grid coil_spring integer_quadratic"
    ),
    "pso_nsg": _joined("pso_nsg_functions", "pso_nsg_networks"),
    "pso_nsg_functions": _pso_nsg_functions,
    "pso_nsg_boxes": _pso_nsg_boxes,
    "pso_nsg_networks": lambda: _named("S3A4 S50A5 S100A10 S500A50"),
    "sprgb": _joined("sprgb_medium", "sprgb_large"),
    "sprgb_medium": _sprgb_medium,
    "sprgb_large": lambda: _named("cosine_chain rastrigin_sum_zero servomotor"),
    "line_search_study": _line_search_study,
    "global": _global,
}


def suite(paper: str) -> list[Problem]:
    """The problems of a paper, or of one part of it.

    Args:
        paper: "nsgsp", "pso_nsg", "sprgb", "line_search_study", or a part that docs/problems.md lists.

    Returns:
        A list of `jn.Problem`, in the paper's order and with distinct names.

    Example:
        >>> import problems
        >>> len(problems.suite("line_search_study"))
        13
    """
    check_name("suite", paper, _SUITES, f"the suites are {', '.join(_SUITES)}")
    return _SUITES[paper]()
