"""The dimensionless numbers of a case, and where they make the LBM a poor match for the differential equation."""

from typing import NamedTuple

HIGH_MACH = 0.3


class Regime(NamedTuple):
    """The dimensionless numbers of a case. The speed is that of a uniform flow, or else the largest component.

    Attributes:
        tau: the relaxation time. Where it varies, it is the largest, or under TRT with magic 1/4 a middle one.
        peclet: the speed times the longest axis, over the diffusivity.
        cell_peclet: the same for one cell.
        mach: the speed over the lattice's speed of sound.
    """

    tau: float
    peclet: float
    cell_peclet: float
    mach: float

    def doubts(self) -> list[str]:
        """Rules of thumb. The error bound is against the LBM, and holds regardless."""
        found = []
        if self.mach > HIGH_MACH:
            found.append(
                f"the Mach number is {self.mach:.2g}, so diffusion along the flow is about {self.mach**2:.0%} too "
                "weak. Use more steps or a smaller tau."
            )
        if self.cell_peclet > 10:
            found.append(
                f"the cell Peclet number is {self.cell_peclet:.3g}, so steep fronts will oscillate. Use a finer grid."
            )
        if self.tau > 2:
            found.append(f"tau is {self.tau:.3g}, so populations fly several cells between collisions. Use more steps.")
        return found
