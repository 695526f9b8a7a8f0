"""The baseline for NiO: heat bath with over-relaxation, one spin at a time, on 6³ and 12³ cubic cells.

It is told where Tc lies. It shares no code with yuragi, and crosses the cumulants of the four sublattices.
"""

import time

import numba
import numpy as np

J1, J2, KELVIN = 0.48, -8.24, 0.08617333262  # meV


def lattice(length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Neighbours (the twelve nearest first), and each site's sublattice and staggered sign. Units of a/2."""
    box = np.indices((2 * length,) * 3).reshape(3, -1).T
    sites = box[box.sum(axis=1) % 2 == 0]
    numbers = np.zeros((2 * length,) * 3, np.int32)
    numbers[*sites.T] = range(len(sites))
    steps = np.indices((5, 5, 5)).reshape(3, -1).T - 2
    steps = np.vstack([steps[(steps**2).sum(axis=1) == square] for square in (2, 4)])
    neighbours = numbers[*np.moveaxis((sites[:, None] + steps) % (2 * length), 2, 0)]
    return neighbours, sites[:, 0] % 2 * 2 + sites[:, 1] % 2, 1.0 - 2 * ((sites // 2).sum(axis=1) % 2)


@numba.njit(fastmath=True, inline="always")
def field(spins: np.ndarray, neighbours: np.ndarray, i: int) -> tuple[float, float, float]:
    x = y = z = 0.0
    for n in range(18):
        j, J = neighbours[i, n], J1 if n < 12 else J2
        x, y, z = x + J * spins[j, 0], y + J * spins[j, 1], z + J * spins[j, 2]
    return x, y, z


@numba.njit(fastmath=True)
def chain(tables: tuple, beta: float, steps: int, rng: np.random.Generator) -> np.ndarray:
    """E, m² and m⁴ after each step of one heat-bath sweep and three of over-relaxation."""
    neighbours, sublattices, signs = tables
    spins, series = np.zeros((len(signs), 3)), np.zeros((steps, 3))
    spins[:, 2] = signs
    for step in range(steps):
        for i in range(len(spins)):
            x, y, z = field(spins, neighbours, i)
            size = np.sqrt(x * x + y * y + z * z)
            x, y, z, b = x / size, y / size, z / size, beta * size
            cosine = 1 + np.log(1 - rng.random() * (1 - np.exp(-2 * b))) / b
            sine, angle = np.sqrt(max(1 - cosine**2, 0.0)), 2 * np.pi * rng.random()
            u, v, sign = sine * np.cos(angle), sine * np.sin(angle), np.copysign(1.0, z)
            scale = (x * u + y * v + (z + sign) * sign * cosine) / (1 + abs(z))
            spins[i, 0], spins[i, 1], spins[i, 2] = scale * x - u, scale * y - v, scale * (z + sign) - sign * cosine
        for _ in range(3):
            for i in range(len(spins)):
                x, y, z = field(spins, neighbours, i)
                scale = 2 * (x * spins[i, 0] + y * spins[i, 1] + z * spins[i, 2]) / (x * x + y * y + z * z)
                spins[i, 0], spins[i, 1], spins[i, 2] = (
                    scale * x - spins[i, 0],
                    scale * y - spins[i, 1],
                    scale * z - spins[i, 2],
                )
        moments = np.zeros((4, 3))
        for i in range(len(spins)):
            x, y, z = field(spins, neighbours, i)
            series[step, 0] -= (x * spins[i, 0] + y * spins[i, 1] + z * spins[i, 2]) / 2
            for axis in range(3):
                moments[sublattices[i], axis] += signs[i] * spins[i, axis] * 4 / len(spins)
        squares = (moments**2).sum(axis=1)
        series[step, 1], series[step, 2] = squares.mean(), (squares**2).mean()
    return series


def crossing(steps: tuple[int, int] = (40_000, 20_000), kelvin: float = 137.7) -> tuple[float, float, float]:
    """Tc and its error in K, and the seconds taken, without compiling."""
    rng, temperatures, curves = np.random.default_rng(0), kelvin * np.linspace(0.992, 1.008, 41), []
    chain(lattice(2), 1.0, 1, rng)
    began = time.perf_counter()
    for length, count in zip((6, 12), steps, strict=True):
        series = chain(lattice(length), 1 / (KELVIN * kelvin), count + 100, rng)[100:].reshape(100, -1, 3)
        energy = series[..., :1] - series[..., 0].mean()
        weights = np.exp(energy * (1 / kelvin - 1 / temperatures) / KELVIN)
        blocks = np.array([(weights * own).sum(axis=1) for own in (1, series[..., 1:2], series[..., 2:])])
        norm, m2, m4 = blocks.sum(axis=1, keepdims=True) - blocks  # each leaves out one block
        curves.append(1 - norm * m4 / (3 * m2**2))
    found = np.array([np.interp(0, difference, temperatures) for difference in curves[0] - curves[1]])
    return found.mean(), found.std() * np.sqrt(len(found) - 1), time.perf_counter() - began
