"""Race `jn.pso()` against evosax's PSO and PySwarms: the same swarm, generations, coefficients and seeds.

The floor is the time to evaluate the objective as often, and do nothing else. Optima are off the centre.
"""

import os
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import jaxopt_nsg as jn
from experiments.benchmarks.options import parser_for
from experiments.benchmarks.timing import Timing, time_call, time_in_turn, time_jitted

INERTIA, ATTRACTION = 0.7298, 0.7298 * 2.05
"""The constriction coefficients, in the inertia form that both peers use."""
SIDE = 5.12

# Each works on the last axis, in NumPy or JAX, and is 0 at z = 0.
FORMULAS: dict[str, Callable[[Any, Any], Any]] = {
    "sphere": lambda xp, z: xp.sum(z**2, axis=-1),
    "rosenbrock": lambda xp, z: xp.sum(
        100 * (z[..., 1:] + 1 - (z[..., :-1] + 1) ** 2) ** 2 + z[..., :-1] ** 2, axis=-1
    ),
    "rastrigin": lambda xp, z: xp.sum(z**2 + 20 * xp.sin(xp.pi * z) ** 2, axis=-1),
}
CASES = [("rosenbrock", 2), ("sphere", 10), ("rosenbrock", 10), ("rastrigin", 10), ("sphere", 100)]


@dataclass(frozen=True)
class Race:
    formula: str
    size: int
    particles: int
    generations: int
    seeds: int

    def value(self, x: Any, xp: Any = jnp) -> Any:
        optimum = np.random.default_rng(0).uniform(-3, 3, self.size)
        return FORMULAS[self.formula](xp, x - optimum.reshape((1,) * (x.ndim - 1) + (-1,)))

    @property
    def keys(self) -> Array:
        return jax.random.split(jax.random.key(0), self.seeds)

    def scatter(self, key: Array) -> Array:
        return jax.random.uniform(key, (self.particles, self.size), minval=-SIDE, maxval=SIDE)

    def best_batching(self, one_seed: Callable[[Array], Array]) -> Timing:
        batchings = jax.vmap(one_seed), lambda keys: jax.lax.map(one_seed, keys)
        return min((time_jitted(batched, self.keys) for batched in batchings), key=lambda t: t.seconds)


def ours(race: Race) -> Timing:
    solver = jn.pso(particles=race.particles)

    def one_seed(key: Array) -> Array:
        x0 = jax.random.uniform(key, (race.size,), minval=-SIDE, maxval=SIDE)
        return jn.minimize(
            race.value, x0, solver, bounds=(-SIDE, SIDE), key=key, max_steps=race.generations
        ).fun

    return time_jitted(jax.vmap(one_seed), race.keys)


def evosax(race: Race) -> Timing:
    """It has no bounds, so its particles fly free."""
    from evosax.algorithms import PSO

    swarm = PSO(population_size=race.particles, solution=jnp.zeros(race.size))
    params = swarm.default_params.replace(
        inertia_coeff=INERTIA, cognitive_coeff=ATTRACTION, social_coeff=ATTRACTION
    )

    def generation(state: Any, key: Array) -> tuple[Any, None]:
        population, state = swarm.ask(key, state, params)
        return swarm.tell(key, population, race.value(population), state, params)[0], None

    def one_seed(key: Array) -> Array:
        keys = jax.random.split(key, race.generations)
        population = race.scatter(keys[0])
        state = swarm.init(keys[0], population, race.value(population), params)
        return jax.lax.scan(generation, state, keys[1:])[0].best_fitness

    return race.best_batching(one_seed)


def pyswarms(race: Race) -> Timing:
    def one_seed(seed: int) -> float:
        from pyswarms.single import GlobalBestPSO

        np.random.seed(seed)
        box = np.full(race.size, -SIDE), np.full(race.size, SIDE)
        options = {"w": INERTIA, "c1": ATTRACTION, "c2": ATTRACTION}
        swarm = GlobalBestPSO(race.particles, race.size, options, bounds=box)
        return swarm.optimize(lambda x: race.value(x, np), race.generations, verbose=False)[0]

    # Unless given a logging configuration, PySwarms writes report.log into the working folder.
    with tempfile.TemporaryDirectory() as folder:
        silence = Path(folder) / "logging.yaml"
        silence.write_text("{version: 1, incremental: true}")
        with mock.patch.dict(os.environ, LOG_CFG=str(silence)):
            one_seed(0)
            return time_call(lambda: np.array([one_seed(seed) for seed in range(race.seeds)]), repeats=3)


def floor(race: Race) -> Timing:
    flight = jax.vmap(race.scatter)(jax.random.split(jax.random.key(1), race.generations))

    def one_seed(key: Array) -> Array:
        # Each seed has its own points, so that no evaluation can be shared.
        shrink = jax.random.uniform(key, minval=0.9)
        return jax.lax.map(lambda points: race.value(shrink * points), flight)

    return race.best_batching(one_seed)


def compare(race: Race) -> list[dict[str, Any]]:
    compiled = {racer.__name__: racer(race) for racer in (ours, evosax, floor)}
    timings = dict(zip(compiled, time_in_turn(list(compiled.values())), strict=True))
    timings["pyswarms"] = pyswarms(race)
    return [
        {
            "problem": f"{race.formula}-{race.size}",
            "solver": "jn.pso" if name == "ours" else name,
            "seconds": timing.seconds,
            "times ours": timing.seconds / timings["ours"].seconds,
            "compile_seconds": timing.compile_seconds,
            "median f": np.nan if name == "floor" else float(np.median(timing.output)),
        }
        for name, timing in timings.items()
    ]


def main(argv: Sequence[str] | None = None) -> jn.study.Report:
    options = parser_for("swarms", __doc__).parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    races = [Race("sphere", 2, 10, 30, 2)] if options.quick else [Race(*case, 100, 100, 50) for case in CASES]
    table = pd.DataFrame([row for race in races for row in compare(race)]).set_index(["problem", "solver"])
    means = (
        table["times ours"].groupby("solver", sort=False).agg(lambda ratios: np.exp(np.log(ratios).mean()))
    )
    print(table.to_string(float_format="{:.3g}".format), means.round(2).to_string(), sep="\n\n")
    jn.study.to_csv(table, options.out / "swarms.csv")
    setting = f"{races[0].particles} particles, {races[0].generations} generations, {races[0].seeds} seeds"
    page = jn.study.Report("Particle swarms").table(table, setting, digits=3)
    page.table(means, "Geometric means of the time, as multiples of ours", digits=3).save(
        options.out / "report.html"
    )
    return page


if __name__ == "__main__":
    main()
