"""Engineering designs in their own units: pressure vessel, spring, speed reducer, truss and cantilever."""

from math import pi, sqrt

import jax.numpy as jnp
from jax import Array

from problems.entry import CUSTOMARY, NSGSP, fixed
from problems.formula import formula


def _vessel_cost(x: Array, seam_price: float) -> Array:
    shell, head, radius, length = x
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return material + seam_price * shell**2 * length + 19.84 * shell**2 * radius


@formula
def pressure_vessel(x: Array) -> Array:
    return _vessel_cost(x, 3.1661)


@formula
def pressure_vessel_nsgsp(x: Array) -> Array:
    return _vessel_cost(x, 3.1611)


@formula
def _vessel_limits(x: Array) -> Array:
    shell, head, radius, length = x
    volume = pi * radius**2 * length + 4 / 3 * pi * radius**3
    return jnp.stack([0.0193 * radius - shell, 0.00954 * radius - head, 1296000 - volume, length - 240])


@formula
def _vessel_nsgsp_limits(x: Array) -> Array:
    shell, head, _, _ = x
    return jnp.concatenate([_vessel_limits(x), jnp.stack([1.1 - shell, 0.6 - head])])


@formula
def spring(x: Array) -> Array:
    wire, coil, turns = x
    return (turns + 2) * coil * wire**2


@formula
def _spring_limits(x: Array) -> Array:
    """Deflection, shear stress (with a pole where the two diameters meet), surge frequency, diameter."""
    wire, coil, turns = x
    return jnp.stack(
        [
            1 - coil**3 * turns / (71785 * wire**4),
            (4 * coil**2 - wire * coil) / (12566 * wire**3 * (coil - wire)) + 1 / (5108 * wire**2) - 1,
            1 - 140.45 * wire / (coil**2 * turns),
            (wire + coil) / 1.5 - 1,
        ]
    )


@formula
def speed_reducer(x: Array) -> Array:
    width, module, teeth, length1, length2, diameter1, diameter2 = x
    gears = 0.7854 * width * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    bores = 1.508 * width * (diameter1**2 + diameter2**2)
    shafts = 0.7854 * (length1 * diameter1**2 + length2 * diameter2**2)
    return gears - bores + 7.4777 * (diameter1**3 + diameter2**3) + shafts


@formula
def _speed_reducer_limits(x: Array) -> Array:
    width, module, teeth, length1, length2, diameter1, diameter2 = x
    pitch = module * teeth
    shares_of_limit = [
        27 / (width * module * pitch),
        397.5 / (width * pitch**2),
        1.93 * length1**3 / (pitch * diameter1**4),
        1.93 * length2**3 / (pitch * diameter2**4),
        jnp.sqrt((745 * length1 / pitch) ** 2 + 16.9e6) / (110 * diameter1**3),
        jnp.sqrt((745 * length2 / pitch) ** 2 + 157.5e6) / (85 * diameter2**3),
        pitch / 40,
        5 * module / width,
        width / (12 * module),
        (1.5 * diameter1 + 1.9) / length1,
        (1.1 * diameter2 + 1.9) / length2,
    ]
    return jnp.stack(shares_of_limit) - 1


@formula
def three_bar_truss(x: Array) -> Array:
    outer, middle = x
    return 100 * (2 * sqrt(2) * outer + middle)


@formula
def _truss_limits(x: Array) -> Array:
    """The stress in each bar; the first two are singular where the outer bars vanish."""
    outer, middle = x
    stiffness = sqrt(2) * outer**2 + 2 * outer * middle
    stresses = [(sqrt(2) * outer + middle) / stiffness, middle / stiffness, 1 / (outer + sqrt(2) * middle)]
    return 2 * jnp.stack(stresses) - 2


@formula
def cantilever(x: Array) -> Array:
    """The volume of five steps of 100 cm, given their widths and then their heights, from the wall on."""
    return 100 * jnp.sum(x[:5] * x[5:])


@formula
def _cantilever_limits(x: Array) -> Array:
    """Each step's stress, the tip's deflection under a load of 50 kN there, and each step's slenderness."""
    widths, heights, steps_to_tip = x[:5], x[5:], jnp.arange(5, 0, -1, dtype=x.dtype)
    stresses = 6 * 5e4 * 100 * steps_to_tip / (widths * heights**2)
    compliances = 4 * 100**3 * (steps_to_tip**3 - (steps_to_tip - 1) ** 3) / (2e7 * widths * heights**3)
    deflection = 5e4 * jnp.sum(compliances, keepdims=True)
    return jnp.concatenate([stresses / 14_000, deflection / 2.7, heights / (20 * widths)]) - 1


_VESSEL = ("shell_thickness", "head_thickness", "radius", "length")
_REDUCER = (
    "face_width",
    "tooth_module",
    "pinion_teeth",
    "shaft1_length",
    "shaft2_length",
    "shaft1_diameter",
    "shaft2_diameter",
)

_CANTILEVER_WIDTHS = (
    3.057728314643521,
    2.8132664897954287,
    2.5235862986099615,
    2.204555691541846,
    1.749757011938004,
)

# The two vessels named discrete are continuous, with the lower bounds raised to the best multiples of 0.0625.
# That gives exactly the optimum of those in discrete.py.
ENTRIES = {
    **fixed(
        pressure_vessel,
        CUSTOMARY,
        ((0.0625, 0.0625, 10, 10), (6.1875, 6.1875, 200, 200)),
        5885.33277362,
        (0.7781686413751158, 0.38464916262790694, 40.31961872409894, 200),
        g=_vessel_limits,
        variables=_VESSEL,
    ),
    **fixed(
        pressure_vessel,
        CUSTOMARY,
        ((0.8125, 0.4375, 10, 10), (6.1875, 6.1875, 200, 200)),
        6059.71433505,
        (0.8125, 0.4375, 42.098445595854585, 176.6365958424464),
        name="pressure_vessel_discrete",
        g=_vessel_limits,
        variables=_VESSEL,
    ),
    **fixed(
        pressure_vessel_nsgsp,
        NSGSP,
        ((0.0625, 0.0625, 40, 20), (6.1875, 6.1875, 80, 60)),
        7019.03109453,
        (1.1, 0.6, 56.99481865284951, 51.00125173391272),
        g=_vessel_nsgsp_limits,
        variables=_VESSEL,
    ),
    **fixed(
        pressure_vessel_nsgsp,
        NSGSP,
        ((1.125, 0.625, 40, 20), (6.1875, 6.1875, 80, 60)),
        7197.72892778,
        (1.125, 0.625, 58.29015544041404, 43.69265623882863),
        name="pressure_vessel_nsgsp_discrete",
        g=_vessel_nsgsp_limits,
        variables=_VESSEL,
    ),
    # The start has a wire thinner than its coil, which is the optimum's side of the pole.
    **fixed(
        spring,
        NSGSP,
        ((0.05, 0.25, 2), (2, 1.3, 15)),
        0.0126652327883,
        (0.05168906108276406, 0.35671773979944904, 11.288965751613452),
        x0=(0.3, 0.7, 4),
        g=_spring_limits,
        variables=("wire_diameter", "coil_diameter", "active_coils"),
    ),
    **fixed(
        speed_reducer,
        NSGSP,
        ((2.6, 0.7, 17, 7.3, 7.8, 2.9, 5), (3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5)),
        2996.34816497,
        (3.5, 0.7, 17, 7.3, 7.8, 3.350214666096461, 5.286683229757937),
        g=_speed_reducer_limits,
        variables=_REDUCER,
    ),
    **fixed(
        three_bar_truss,
        NSGSP,
        (0, 1),
        100 * sqrt(2) + 50 * sqrt(6),
        (1 / 2 + sqrt(3) / 6, 1 / sqrt(6)),
        g=_truss_limits,
        variables=("outer_area", "middle_area"),
    ),
    **fixed(
        cantilever,
        CUSTOMARY,
        ((1,) * 5 + (30,) * 5, (5,) * 5 + (65,) * 5),
        63108.7479865,
        (*_CANTILEVER_WIDTHS, *(20 * width for width in _CANTILEVER_WIDTHS)),
        g=_cantilever_limits,
        variables=tuple(f"{side}{step}" for side in ("width", "height") for step in range(1, 6)),
    ),
}
