"""Draws introduction.png. Run it in this folder."""

from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

BLUE, ORANGE = "#0072b2", "#d55e00"
figure = Figure(figsize=(12, 3.4), layout="constrained")
lattice, chain, circuit = figure.subplots(1, 3, width_ratios=[1, 1.7, 1.7])

lattice.plot(*zip(*[(x, y) for x in (-1, 0, 1) for y in (-1, 0, 1)], strict=True), "o", color="0.7")
for number, (x, y) in enumerate([(1, 0), (-1, 0), (0, 1), (0, -1)], 1):
    lattice.annotate("", (0.92 * x, 0.92 * y), (0, 0), arrowprops={"arrowstyle": "-|>", "color": BLUE, "lw": 2})
    lattice.text(0.6 * x + 0.18 * abs(y), 0.6 * y + 0.16 * abs(x), f"$f_{number}$", ha="center", va="center", size=12)
lattice.plot(0, 0, "o", color=ORANGE, markersize=12)
lattice.text(-0.22, -0.24, "$f_0$", ha="center", va="center", size=12)
lattice.set(title="LBM: five populations at a node", xlim=(-1.3, 1.3), ylim=(-1.3, 1.3), aspect="equal")

chain.plot([0, 6], [0, 0], color="black", linewidth=3, zorder=1)
for site, name in enumerate(["$x_2$", "$x_1$", "$x_0$", "$i$", "$y_0$", "$y_1$", "$y_2$"]):
    chain.plot([site, site], [0, -0.45], color="black", linewidth=1, zorder=1)
    chain.plot(site, 0, "s", color=ORANGE if site == 3 else BLUE, markersize=24)
    chain.text(site, -0.62, name, ha="center", va="center", size=12)
for place, words in ((1, "bits of x"), (3, "direction"), (5, "bits of y")):
    chain.text(place, -0.9, words, ha="center")
chain.annotate("a bond", (1.5, 0.03), (1.5, 0.55), ha="center", arrowprops={"arrowstyle": "->"})
chain.annotate(
    "a site: a small matrix\nfor each value of its bit",
    (5, 0.16),
    (4.8, 0.55),
    ha="center",
    arrowprops={"arrowstyle": "->"},
)
chain.set(title="MPS: the populations of 8 \N{MULTIPLICATION SIGN} 8 nodes", xlim=(-0.6, 6.6), ylim=(-1.3, 1.3))

for height, name, last in (
    (2, "counter", "0 flags\nthe result"),
    (1, "ancilla", ""),
    (0, "node and\ndirection", "the new\npopulations"),
):
    circuit.plot([0, 7.2], [height, height], color="black", linewidth=1, zorder=1)
    circuit.text(-0.15, height, name, ha="right", va="center")
    circuit.text(7.35, height, last, va="center")
for left in (0.4, 3.8):
    circuit.add_patch(Rectangle((left, -0.3), 1.6, 1.6, color=BLUE, zorder=2))
    circuit.text(left + 0.8, 0.5, "one\nstep", color="white", ha="center", va="center")
    circuit.add_patch(Rectangle((left + 2, 1.72), 1, 0.56, color=ORANGE, zorder=2))
    circuit.text(left + 2.5, 2, "+1", color="white", ha="center", va="center")
    circuit.plot([left + 2.5] * 2, [1, 2], "o-", color="black", linewidth=1, zorder=1)
circuit.set(title="Circuit: two steps", xlim=(-1.8, 9.4), ylim=(-0.9, 2.9))

for axes in (lattice, chain, circuit):
    axes.set_axis_off()
figure.savefig("introduction.png", dpi=90)
