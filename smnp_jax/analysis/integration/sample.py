"""The posterior draws to average over, and how finely to integrate under each."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Int

from smnp_jax.data.design.origins import origin_of
from smnp_jax.errors import require_count
from smnp_jax.inference.estimate import Estimate, model_of
from smnp_jax.model.design import Origin
from smnp_jax.model.draws import Draws
from smnp_jax.model.error_terms.base import USUAL_POINTS, ErrorTerms, NormalForm
from smnp_jax.model.rows import Rows
from smnp_jax.model.specification import Specification
from smnp_jax.model.tastes.groups import Drawn, Group

DRAWS, POINTS = 400, USUAL_POINTS
_STREAM_GAP = 2**27  # between the shifts of two streams
_DRAW_GAP = 100_003  # between those of two draws: a prime above the number of rows in most samples


@dataclass(frozen=True)
class Sample:
    """Some draws along one axis.

    Attributes:
        origin: The features from which households' own coefficients measure them.
        stream: Samples that differ in this have independent integration errors.
        common: Give all draws the same shifts, so that no noise comes between them.
        guided: Let a logit take most of the points, where that is quicker: see `point_shares.py`.
        recursion: The nodes of Plackett's recursion, if the likelihood was fitted on that.
    """

    specification: Specification
    draws: Draws
    points: int
    origin: Origin | None = None
    stream: int = 0
    common: bool = False
    recursion: int = 0
    guided: bool = False

    @classmethod
    def of(
        cls,
        specification: Specification,
        draws: Draws,
        count: int | None = DRAWS,
        points: int | None = None,
        own: bool = False,
        origin: Origin | None = None,
    ) -> "Sample":
        """Take `count` draws evenly from the chains, or all. With `own`, of those that have it."""
        draws = draws._replace(info={})
        draws = draws.with_own() if own or specification.tastes.hidden else draws.without_own()
        chains, length = draws.theta.beta.shape[:2]
        total = chains * length
        require_count("draws", count := total if count is None else count)
        taken = np.divmod(np.arange(min(count, total)) * total // min(count, total), length)
        sample = cls(specification, jax.tree.map(lambda x: np.asarray(x)[taken], draws), 1, origin)
        if points is None:
            points = specification.errors.usual_points(bool(len(specification.tastes.places)))
        require_count("points", points)
        return replace(sample, points=points)

    def __len__(self) -> int:
        return len(self.draws.theta.beta)

    @property
    def errors(self) -> ErrorTerms:
        return self.specification.errors

    @cached_property
    def drawn(self) -> Drawn:
        return self.specification.drawn(self.draws, self.origin)

    def groups(self, rows: Rows) -> Iterator[Group]:
        return self.specification.groups(self.drawn, rows)

    def population(
        self, households: Int[np.ndarray, " n"] | None = None, traits: np.ndarray | None = None
    ) -> list[Group]:
        """Return the groups of cases whose variables are zero. By default there is one stranger."""
        layout, count = self.specification.layout, 1 if households is None else len(households)
        blank = Rows.of(
            np.zeros((layout.features, count)), np.ones((layout.dimension + 1, count), bool)
        )
        blank = blank if traits is None else blank._replace(traits=traits)
        return list(
            self.groups(blank if households is None else blank._replace(household=households))
        )

    def normal_form(self, group: Group) -> NormalForm | None:
        return self.errors.normal_form(self.draws, group.noise, group.spread.size > 0)

    def shift_numbers(self, rows: Rows, nodes: int) -> Int[np.ndarray, "S Q n"]:
        """Return the number of each integral's lattice shift."""
        draws = np.arange(len(self) * nodes).reshape(-1, nodes, 1)
        draws %= nodes if self.common else 2**62
        return (self.stream * _STREAM_GAP + draws * _DRAW_GAP + rows.turn) % 2**32

    def take(self, draws: np.ndarray | slice) -> "Sample":
        return replace(self, draws=jax.tree.map(lambda x: x[draws], self.draws))

    def every(self, step: int) -> "Sample":
        return self.take(slice(None, None, step))

    def averaged(self) -> "Sample":
        """Return the posterior mean as a single draw."""
        errors, draws = self.errors.averaged(self.draws)
        return replace(self, specification=replace(self.specification, errors=errors), draws=draws)


def sample_of(
    fit: Estimate, draws: int | None = DRAWS, points: int | None = None, own: bool = False
) -> Sample:
    model = model_of(fit)
    origin = origin_of(model.regressors)
    sample = Sample.of(model.specification, model.draws, draws, points, own, origin)
    return replace(sample, recursion=model.settings.nodes)
