"""The seconds from which every estimate of a run's time is made. ``python bench/refit.py --write`` fits them anew."""

from dataclasses import dataclass


@dataclass
class Timings:
    dense_run: float = 0.081  # whatever its size
    dense_setup: float = 8.4e-8  # for a population
    dense_growth: float = 6.8e-8  # to bound the growth at a node
    dense_booking: float = 2.5e-6  # for the budget and the history of a step
    dense_launch: float = 2.8e-6  # for a call of the fused kernel
    dense_update: float = 5.8e-10  # for a population in a step, on one thread
    dense_unfused: float = 8.3e-9  # the same by operations on arrays
    formula_call: float = 1e-5  # to evaluate a formula that holds the time
    formula_value: float = 1.1e-9  # and for each of its nodes
    rough_array: float = 5.1e-5  # to compress a node of an array that is rough
    march_setup: float = 0.0031  # to load, gauge and read out a site
    march_uniform: float = 2.8e-6  # for a site in a step of uniform flow
    march_varying: float = 3.4e-5  # the same in any other flow, before it has wound the field up
    march_drive: float = 1.3e-5  # to add a source at a site
    march_reading: float = 2.1e-5  # to read probes or a face at a site
    march_mode: float = 2.2e-5  # to weigh the parts of an unsteady flow at a site
    march_rebuild: float = 0.0023  # to build an operator again at a site
    march_product: float = 2.5e-11  # for the cube of a product of two bonds
    march_obstacle: float = 3.1e-7  # for an entry of the product with an obstacle
    march_wide: float = 4.1e-8  # for a step, over the cube of its bond
    fourier_stop: float = 0.14  # for each step that is formed
    fourier_mode: float = 4.3e-6  # and for each of its modes
    slab_run: float = 0.14  # between two jumps of the inputs
    slab_fixed: float = 0.024  # for a slab of any size
    slab_entry: float = 2.5e-7  # and for each of its coefficients in space
    slab_product: float = 2.6e-9  # for a multiplication by one matrix along every axis
    slab_medium: float = 0.0054  # more for a slab in a medium that varies
    slab_medium_entry: float = 7.6e-5  # and for each of its coefficients
    slab_iterating: float = 0.14  # more for a slab that the flow keeps short
    slab_iterating_entry: float = 1.1e-6  # and for each of its coefficients
    steady_bases: float = 0.046  # for a steady state on bases of any size
    steady_function: float = 5.8e-5  # and for each of their functions
    steady_nodes: float = 0.38  # for a steady state on any number of nodes
    steady_exact: float = 2e-6  # for a node, where the five-point equation is exact
    steady_iterated: float = 7.6e-6  # and where it only preconditions
    sparse_solve: float = 0.27  # for a sparse solve of any size, with the import of SciPy
    sparse_unknown: float = 7.1e-7  # to factorise for an unknown
    sparse_fill: float = 6.9e-9  # and for each entry that it fills in
    sparse_step: float = 6.7e-6  # for a product with a sparse matrix
    sparse_entry: float = 3.5e-10  # and for each of its entries
    recurrence_site: float = 0.00021  # for a site in a product of singular value amplification


TIMINGS = Timings()
