"""How accurate an answer must be."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from adajax._base import trees
from adajax.problems.oracle import Oracle


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tolerance:
    """What the user asked for. A part that does not apply is 0.

    Attributes:
        accepts_rounding: Whether a point at the limit of rounding counts. A tolerance below the default is taken at
            its word.
        is_loose: Whether `relative` is above the default.
        is_zero: Whether it is `tol=0`, for which a run spends nothing on estimates.
    """

    absolute: jax.Array
    relative: jax.Array
    accepts_rounding: jax.Array
    is_loose: jax.Array
    is_relative: bool = dataclasses.field(metadata={"static": True})
    is_zero: bool = dataclasses.field(metadata={"static": True})

    @property
    def fraction_of_terms(self) -> jax.Array:
        """What large terms excuse besides rounding. At the default it is 1e-7 in float32, and 6e-13 in float64."""
        return jnp.where(self.is_loose, self.relative**1.5, self.relative**1.75)


def tolerance_for(oracle: Oracle, tol: Any = None, rtol: Any = None, is_zero: bool = False) -> Tolerance:
    """By default an inequality gets a tenth, since the terms in its scale add up to more than a value would."""
    default = 1e-7 if trees.working_dtype(oracle.x0) == jnp.float64 else 1e-4
    default = default if oracle.has_values else default / 10
    is_relative = tol is None or rtol is not None
    if rtol is None:
        rtol = default if is_relative else 0
    absolute, relative = trees.scalar(0 if tol is None else tol, oracle.x0), trees.scalar(rtol, oracle.x0)
    return Tolerance(absolute, relative, relative >= default, relative > default, is_relative, is_zero)
