"""Thirty cases whose differential equation has a known answer, each as (case, quantity, value)."""

import math

import numpy as np

ODD = np.arange(1, 200, 2) * math.pi
COLD, ACROSS = {"value": 0}, {"x": [{"value": 1}, {"value": 0}], "y": "wall"}


def steady(shape, **case):
    return {"shape": shape, "length": 1, "diffusivity": 1, "steady": True} | case


def _lines():
    ends = {"x": ACROSS["x"]}
    for peclet, nodes in ((3, 32), (8, 100)):
        value = math.expm1(-peclet * 0.2) / math.expm1(-peclet)
        yield steady([nodes], velocity=[peclet], boundary=ends), {"at": [0.8]}, value
    yield steady([48], decay=9, boundary=ends), {"flux": "x-"}, -3 / math.tanh(3)
    yield (
        steady([40], decay=4, boundary={"x": [{"transfer": 2, "value": 1}, "wall"]}),
        {"mean": {}},
        -math.expm1(-4) / 4,
    )
    for nodes in (100, 172):  # the interface lies between nodes
        layers = steady([nodes], diffusivity="3 + 2*sign(x - 0.3137)", boundary=ends)
        yield layers, {"flux": "x+"}, 1 / (0.3137 + 0.6863 / 5)
    timed = {"length": 1, "time": 0.5, "diffusivity": 0.01}
    for nodes, speed in ((64, 0), (128, 1), (512, 0.3)):
        wave = timed | {"shape": [nodes], "velocity": [speed], "initial": "cos(2*pi*x)"}
        yield wave, {"at": [0.1]}, math.exp(-0.02 * math.pi**2) * math.cos(2 * math.pi * (0.1 - speed / 2))
    for nodes in (120, 256):  # and so do the edges of this box
        box = timed | {"shape": [nodes], "initial": {"kind": "box", "lo": [0.41], "hi": [0.577]}}
        yield box, {"at": [0.6]}, (math.erf(0.19 / 0.02**0.5) - math.erf(0.023 / 0.02**0.5)) / 2
    sudden = timed | {"shape": [128], "boundary": ends}
    yield sudden, {"flux": "x-"}, -math.sqrt(0.02 / math.pi)
    yield sudden, {"integral": "x"}, 0.005


def _squares():
    lid = {"x": COLD, "y": [COLD, {"value": 1}]}  # the field jumps at two corners
    for nodes in (32, 100):
        yield steady([nodes] * 2, boundary=lid), {"flux": "y-"}, (8 / ODD / np.sinh(ODD)).sum()
        value = (4 / ODD * np.sin(0.1 * ODD) * np.sinh(0.9 * ODD) / np.sinh(ODD)).sum()
        yield steady([nodes] * 2, boundary=lid), {"at": [0.1, 0.9]}, value
    heated = steady([48, 48], source="1", boundary={"x": COLD, "y": COLD})
    yield heated, {"at": [0.5, 0.5]}, 1 / 8 - (4 * np.sin(ODD / 2) / ODD**3 / np.cosh(ODD / 2)).sum()
    yield heated, {"mean": {}}, 1 / 12 - (16 * np.tanh(ODD / 2) / ODD**5).sum()
    for nodes, contrast in ((64, 4), (128, 9)):  # a checkerboard conducts as the geometric mean, by Keller's theorem
        board = f"{(contrast + 1) / 2} + {(contrast - 1) / 2}*sign((x - 0.5)*(y - 0.5))"
        yield steady([nodes] * 2, diffusivity=board, boundary=ACROSS), {"flux": "x+"}, math.sqrt(contrast)
    half = {"kind": "sphere", "center": [0.5, 0.5], "radius": math.sqrt(0.5 / math.pi)}
    for nodes in (64, 100, 128, 200):  # Perrins, McKenzie and McPhedran (1979)
        yield steady([nodes] * 2, obstacle=half, boundary=ACROSS), {"flux": "x+"}, 0.32465
    # The conformal radius of the unit square, seen from its middle.
    radius = 4 * math.sqrt(math.pi) / math.gamma(0.25) ** 2
    for nodes, size in ((64, 0.1), (120, 0.1), (96, 0.15), (160, 0.05)):
        wire = {"kind": "sphere", "center": [0.5, 0.5], "radius": size, "value": 1}
        case = steady([nodes] * 2, obstacle=wire, boundary={"x": COLD, "y": COLD})
        yield case, {"flux": "obstacle"}, -2 * math.pi / math.log(radius / size)
    hill = {"kind": "gaussian", "center": [0.35, 0.4], "sigma": 0.05}
    drift = {"shape": [128, 128], "length": 1, "time": 0.25, "diffusivity": 5e-3, "velocity": [1, 0.4], "initial": hill}
    yield drift, {"at": [0.6, 0.5]}, 0.5


CASES = [*_lines(), *_squares()]
