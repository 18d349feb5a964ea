"""Variational quantum circuits, simulated exactly. Each gives the mean and the variance of one shot."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

Moments = Callable[[Array], tuple[Array, Array]]


def spins(qubits: int) -> np.ndarray:
    """The eigenvalue of each qubit's Z, in each basis state."""
    return 1 - 2 * ((np.arange(2**qubits)[:, None] >> np.arange(qubits)) & 1)


def moments(probabilities: Array, outcomes: np.ndarray) -> tuple[Array, Array]:
    mean = probabilities @ outcomes
    return mean, probabilities @ (outcomes - mean) ** 2


def ising_vqe(qubits: int, layers: int) -> Moments:
    """The chain -Σ ZᵢZᵢ₊₁ - Σ Xᵢ, after layers of Y rotations with CZ gates between them."""
    z = spins(qubits)
    cz = np.prod(np.where((z[:, :-1] < 0) & (z[:, 1:] < 0), -1, 1), axis=1)
    half = qubits // 2
    to_x_basis = [scipy.linalg.hadamard(2**size) / 2 ** (size / 2) for size in (half, qubits - half)]

    def rotate(state: Array, angles: Array) -> Array:
        """The state is a matrix, whose rows and columns each belong to half of the qubits."""
        cos, sin = jnp.cos(angles / 2), jnp.sin(angles / 2)
        gates = jnp.stack([cos, -sin, sin, cos], axis=1).reshape(-1, 2, 2)
        return _product(gates[:half]) @ state @ _product(gates[half:]).T

    def energy(x: Array) -> tuple[Array, Array]:
        state = jnp.zeros((2**half, 2 ** (qubits - half)), x.dtype).at[0, 0].set(1)
        for layer, angles in enumerate(x.reshape(layers, qubits)):
            state = rotate(state * cz.reshape(state.shape) if layer else state, angles)
        bonds = moments(state.ravel() ** 2, -np.sum(z[:, :-1] * z[:, 1:], axis=1))
        field = moments((to_x_basis[0] @ state @ to_x_basis[1]).ravel() ** 2, -np.sum(z, axis=1))
        return bonds[0] + field[0], bonds[1] + field[1]

    return energy


def max_cut_qaoa(qubits: int, layers: int) -> Moments:
    """Minus the cut of a ring with chords, whose edges have random weights. x holds γ and β in turn."""
    z, rng = spins(qubits), np.random.default_rng(qubits)
    edges = [(i, (i + 1) % qubits) for i in range(qubits)] + [
        (i, i + qubits // 2) for i in range(qubits // 2)
    ]
    cut = sum(rng.uniform(0.5, 1.5) * (z[:, i] != z[:, j]) for i, j in edges)
    half = qubits // 2

    def energy(x: Array) -> tuple[Array, Array]:
        state = jnp.full((2**half, 2 ** (qubits - half)), 2 ** (-qubits / 2), x.dtype)
        for gamma, beta in x.reshape(layers, 2):
            mixer = jnp.cos(beta) * np.eye(2) - 1j * jnp.sin(beta) * (1 - np.eye(2))
            state = state * jnp.exp(-1j * gamma * np.reshape(cut, state.shape))
            state = _product([mixer] * half) @ state @ _product([mixer] * (qubits - half))
        return moments(state.real.ravel() ** 2 + state.imag.ravel() ** 2, -np.asarray(cut))

    return energy


def _product(gates: Array | list[Array]) -> Array:
    product = gates[0]
    for gate in gates[1:]:
        product = jnp.kron(product, gate)
    return product
