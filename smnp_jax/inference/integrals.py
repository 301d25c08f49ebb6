"""Which integral a fit's chains take."""

import numpy as np

from smnp_jax.model.design import Design
from smnp_jax.model.error_terms.deterministic import BLOCK, has_recursion
from smnp_jax.model.merging import Likeness
from smnp_jax.model.specification import Specification

NODES = 6
# By the number of inequalities, how many merged rows for each case make Plackett's recursion as
# slow as the lattice. `benchmarks/integrals.py` measures them.
_BREAK_EVEN = {2: 2.0, 3: 2.0, 4: 0.65, 5: 0.25}
_OVERHEAD = 400  # cases, which cost the lattice as much as the rest of its longer chains does


def usual_nodes(design: Design, specification: Specification) -> int:
    """Return the nodes of Plackett's recursion where it is the quicker, and otherwise zero."""
    errors = specification.errors
    if not has_recursion(errors) or specification.tastes.fixed_points:
        return 0
    choice, weight = np.asarray(design.choice), np.asarray(design.counted, float)
    rows = len(Likeness.of(design).rows(choice, weight, BLOCK).case)
    return NODES * (rows <= _BREAK_EVEN[errors.constraints] * (len(choice) + _OVERHEAD))
