"""Room for more terms, so that one compiled program serves many formulas.

A spare term is a column of zeros, whose coefficient has no prior and stays at zero. A sampler's
position has the formula's own coordinates first, and then zeros that it never moves. So the search,
warm-up and stored files deal in the formula's own sizes, and only the program sees the padding.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from smnp_jax.model.design import Design, Layout, Origin
from smnp_jax.model.draws import Draws
from smnp_jax.model.small import embedded, host
from smnp_jax.model.specification import Model, Places, Specification

# The terms of each kind that a program has room for come in these steps.
_GENERIC, _INDIVIDUAL, _SPECIFIC, _FIRST_STAGE = 8, 4, 1, 16
# Individual and specific terms have a coefficient for each alternative, and a step's cost grows
# with the square of their number. So beyond this many alternatives they get no room.
_MOST_ALTERNATIVES = 12
# Numbers in the padded features: 32 MiB. A larger fit takes far longer to run than to compile.
_MOST_FEATURES = 2**23
Index = Int[np.ndarray, " _"]


def _room(count: int, step: int) -> int:
    return step * max(-(-count // step), 1)


def _completed(places: Index, size: int) -> Index:
    """Return the permutation that begins with these places."""
    return np.concatenate([places, np.setdiff1d(np.arange(size), places)]).astype(np.int32)


def _coefficients(layout: Layout) -> list[list[Index]]:
    """Return those of each generic, individual and specific variable."""
    size = layout.dimension
    counts = [[1] * layout.generic, [size] * layout.individual]
    counts.append([len(layout.having(x)) for x in range(layout.specific)])
    return _numbered(counts, size * layout.intercept)


def _features(layout: Layout) -> list[list[Index]]:
    size = layout.dimension
    counts = [[size] * layout.generic, [1] * layout.individual, [size + 1] * layout.specific]
    return _numbered(counts, int(layout.intercept))


def _numbered(counts: list[list[int]], first: int) -> list[list[Index]]:
    found: list[list[Index]] = []
    for kind in counts:
        ends = first + np.cumsum([0, *kind])
        found.append([np.arange(a, b) for a, b in pairwise(ends)])
        first = ends[-1]
    return found


@dataclass(frozen=True)
class Padding:
    """A formula's place in a roomier `layout`: that of each coefficient and each feature."""

    plain: Specification
    layout: Layout
    coefficients: Index
    features: Index

    @classmethod
    def of(cls, specification: Specification, rows: int) -> "Padding":
        """Random terms and a price in money come first, where no other term can move them."""
        own = specification.layout
        layout = replace(own, generic=_room(own.generic, _GENERIC), omitted=())
        if own.dimension < _MOST_ALTERNATIVES:
            individual, specific = (
                _room(own.individual, _INDIVIDUAL),
                _room(own.specific, _SPECIFIC),
            )
            layout = replace(layout, individual=individual, specific=specific)
        if layout.features * rows > _MOST_FEATURES:
            return cls.none(specification)
        leading = specification.tastes.special
        coefficients, features = np.arange(own.coefficients), np.arange(own.features)
        tables = (f(x) for f in (_coefficients, _features) for x in (own, layout))
        for kind, (mine, theirs, rows_of, their_rows) in enumerate(zip(*tables, strict=True)):
            ranked = sorted(range(len(mine)), key=lambda x: not np.isin(mine[x], leading).any())
            for slot, variable in enumerate(ranked):
                kept: Any = own.having(variable) if kind == 2 else slice(None)
                coefficients[mine[variable]] = theirs[slot][kept]
                features[rows_of[variable]] = their_rows[slot]
        return cls(specification, layout, coefficients, features)

    @classmethod
    def none(cls, specification: Specification) -> "Padding":
        layout = specification.layout
        return cls(specification, layout, np.arange(layout.coefficients), np.arange(0))

    @property
    def _needed(self) -> bool:
        return len(self.features) > 0

    @cached_property
    def specification(self) -> Specification:
        errors, tastes, control = self.plain.errors, self.plain.tastes, self.plain.control
        return replace(
            self.plain,
            errors=replace(errors, layout=self.layout),
            tastes=tastes.placed(self.coefficients, self.layout.coefficients),
            control=control and replace(control, columns=_room(control.columns, _FIRST_STAGE)),
        )

    def _coordinates(self) -> Index:
        own, wide = self.plain.coordinates, self.specification.coordinates
        controlling = np.arange(wide.size)[wide.controlling][
            : len(range(own.size)[own.controlling])
        ]
        spread = self.plain.tastes.spread_places(self.coefficients, self.layout.coefficients)
        parts = np.arange(own.shape_size), own.shape_size + self.coefficients, controlling
        return np.concatenate([*parts, wide.controlling.stop + spread])

    def model(self, model: Model) -> Model:
        if not self._needed:
            return model
        count = self.layout.coefficients
        gathering = _completed(own := self._coordinates(), self.specification.coordinates.size)
        used = embedded(np.ones(len(self.coefficients)), self.coefficients, count)
        placing, stating = (
            np.argsort(gathering).astype(np.int32),
            _completed(self.coefficients, count),
        )
        return replace(
            model,
            density=model.density.padded(self.coefficients, self.layout),
            specification=self.specification,
            places=Places(
                host(placing), host(gathering), host(stating), used, host(np.int32(len(own)))
            ),
        )

    def design(self, design: Design) -> Design:
        if not self._needed:
            return design

        def by_feature(values: Any) -> Any:
            whole = np.zeros((self.layout.features, *values.shape[1:]), values.dtype)
            whole[self.features] = values
            return whole

        def by_coefficient(units: Any) -> Any:
            whole = np.eye(self.layout.coefficients)
            whole[np.ix_(self.coefficients, self.coefficients)] = units
            return whole

        origin, control = design.origin, design.control
        if control is not None and (wide := self.specification.control) is not None:
            control = host(np.pad(control, ((0, wide.columns - len(control)), (0, 0), (0, 0))))
        return replace(
            design,
            layout=self.layout,
            features=by_feature(design.features),
            units=by_coefficient(design.units),
            offset=None if design.offset is None else by_feature(design.offset),
            origin=origin and Origin(by_feature(origin.features), by_coefficient(origin.units)),
            control=control,
        )

    def widened(self, position: Float[np.ndarray, "*n D"]) -> Float[np.ndarray, "*n wide"]:
        """Return a position as the padded model takes it."""
        spare = self.specification.coordinates.size - position.shape[-1] if self._needed else 0
        return np.concatenate([position, np.zeros((*position.shape[:-1], spare))], axis=-1)

    def cut(self, draws: Draws) -> Draws:
        """Drop the padding from a program's draws, in which it comes last."""
        theta, classes, control, count = (
            draws.theta,
            draws.classes,
            draws.control,
            len(self.coefficients),
        )
        if control is not None and self.plain.control is not None:
            control = control._replace(slopes=control.slopes[..., : self.plain.control.columns - 1])
        return draws._replace(
            theta=theta._replace(beta=theta.beta[..., :count]),
            classes=classes and classes._replace(beta=classes.beta[..., :count]),
            control=control,
        )
