"""Plain collide-and-stream, written from the paper. It shares no code with the package."""

import numpy as np

MOVES = {1: [(0,), (1,), (-1,)], 2: [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)]}
WEIGHTS = {1: [(2, 3), (1, 6), (1, 6)], 2: [(1, 3), (1, 6), (1, 6), (1, 6), (1, 6)]}


def grid(shape, origin=None):
    origin = origin or [0] * len(shape)
    return np.meshgrid(*(o + np.arange(n, dtype=float) for o, n in zip(origin, shape, strict=True)), indexing="ij")


def coefficients(shape, velocity, dtype=np.float64):
    """a_i, indexed [i, x, y]."""
    u = [np.broadcast_to(np.asarray(part, dtype), shape) for part in velocity]
    return np.array(
        [
            dtype(top) / bottom * (1 + 3 * sum(e * part for e, part in zip(move, u, strict=True)))
            for move, (top, bottom) in zip(MOVES[len(shape)], WEIGHTS[len(shape)], strict=True)
        ]
    )


def one_step(f, a, tau):
    collided = f + (a * f.sum(axis=0) - f) / tau
    axes = tuple(range(f.ndim - 1))
    return np.array([np.roll(part, move, axes) for part, move in zip(collided, MOVES[len(axes)], strict=True)])


def populations(phi, velocity, tau, steps, dtype=np.float64):
    a = coefficients(phi.shape, velocity, dtype)
    f = a * phi.astype(dtype)
    for _ in range(steps):
        f = one_step(f, a, tau)
    return f


def field(phi, velocity, tau, steps, dtype=np.float64):
    return populations(phi, velocity, tau, steps, dtype).sum(axis=0)


def scaled_state(f, velocity, tau):
    """The paper's psi."""
    a, omega = coefficients(f.shape[1:], velocity), 1 - 1 / tau
    return np.concatenate([np.sqrt(omega / a) * f, [np.sqrt(1 - omega) * f.sum(axis=0)]])


def step_matrix(shape, velocity, tau):
    """One step of g_i = f_i / sqrt(a_i), as a dense matrix."""
    a = coefficients(shape, velocity)
    columns = [one_step(unit.reshape(a.shape) * np.sqrt(a), a, tau) / np.sqrt(a) for unit in np.eye(a.size)]
    return np.array(columns).reshape(a.size, a.size).T


def rho(shape, velocity):
    a = coefficients(shape, velocity)
    axes = tuple(range(len(shape)))
    return max(np.sqrt(np.roll(part, move, axes) / part).max() for part, move in zip(a, MOVES[len(shape)], strict=True))


def hill(coordinates, center, sigma):
    return np.exp(-sum((c - middle) ** 2 for c, middle in zip(coordinates, center, strict=True)) / (2 * sigma**2))


def vortex(x, y, shape, speed=0.1):
    kx, ky = 2 * np.pi * x / shape[0], 2 * np.pi * y / shape[1]
    return [speed * np.sin(kx) * np.cos(ky), -speed * np.cos(kx) * np.sin(ky)]


VORTEX = ["0.1*sin(2*pi*x/Nx)*cos(2*pi*y/Ny)", "-0.1*cos(2*pi*x/Nx)*sin(2*pi*y/Ny)"]
