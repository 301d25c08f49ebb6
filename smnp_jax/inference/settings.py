"""Everything but the data that decides the draws. `options.py` makes it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from smnp_jax.errors import InputError
from smnp_jax.inference import diagnostics
from smnp_jax.inference.budget import require_memory
from smnp_jax.model.draws import Draws
from smnp_jax.model.error_terms.deterministic import by_quadrature
from smnp_jax.model.integration import tiling
from smnp_jax.model.priors import base
from smnp_jax.model.priors.base import BasePrior
from smnp_jax.model.specification import Model, Specification
from smnp_jax.samplers.audit import Audit
from smnp_jax.samplers.kinds import Sampler
from smnp_jax.samplers.protocol import Kernel, Start
from smnp_jax.samplers.running import memory, thinning
from smnp_jax.samplers.running.checkpoint import Arrays
from smnp_jax.samplers.running.run import FIRST_CHECK, Plan, Verdict
from smnp_jax.samplers.running.threads import least

_MOST_STEPS = 2**31 - 1
_SITE_COPIES = 16  # of a matrix for each household: its site, its sums, and the gradient's work
_COPIES = 3  # of a chain's arrays: XLA's analysis gives 2.3 to 2.8, for input, output and scratch
FEWEST, DEVICE_CHAINS = 4, 128  # by default. A GPU runs many chains for the price of one.
_DEVICE_ROWS = 2**22  # cases over all chains: many times a GPU's threads, so more would only queue
_MANY_CHAINS, _SUPERCHAINS = 64, 8  # eight starts reach all the modes that the search keeps
_USUAL_DRAWS = 1000
_FIRST_DRAWS, _FEWEST_CHECKED = 1000, 10  # over all chains, and in each


class Scaling(NamedTuple):
    """How a design is standardised."""

    autoscale: bool
    exchangeable: bool
    precision: str


@dataclass(frozen=True)
class Settings:
    """`model_name` is the model that was asked for, whether or not it has a skew to fit."""

    model_name: str
    specification: Specification
    sampler: Sampler
    prior: BasePrior
    chains: int
    warmup: int
    longest_warmup: int
    thin: int
    seed: int
    start: Start
    points: int | None
    precision: str
    superchains: int = 0  # groups of chains that share a start, for the nested R-hat
    nodes: int = 0  # of Plackett's recursion, where the chains take that in place of a lattice
    skewless: bool | None = None  # whether SMNP was fitted with no skew, by default
    fitted_to_device: bool = False  # whether that made the default chains fewer

    def with_chains(self, chains: int) -> "Settings":
        nested = chains >= _MANY_CHAINS and not chains % _SUPERCHAINS
        return replace(
            self, chains=chains, superchains=_SUPERCHAINS * nested, fitted_to_device=False
        )

    def with_usual_chains(self, rows: int) -> "Settings":
        """On a GPU, take as many as fill it, halved until they take half of the memory at most."""
        if tiling.on_cpu() or not self.sampler.exact:
            return self.with_chains(FEWEST if self.sampler.exact else 1)
        one, chains = self.with_chains(1), DEVICE_CHAINS
        room = min(
            least(memory.host_memory()), memory.device_memory() * jax.device_count() / _COPIES
        )
        most = min(room / (2 * one.bytes_needed(rows, _USUAL_DRAWS)), _DEVICE_ROWS / rows)
        while chains > max(most, FEWEST):
            chains //= 2
        return replace(self.with_chains(chains), fitted_to_device=chains < DEVICE_CHAINS)

    @property
    def plan(self) -> Plan:
        first = (
            max(_FIRST_DRAWS // self.chains, _FEWEST_CHECKED) if self.superchains else FIRST_CHECK
        )
        return Plan(
            self.chains,
            self.warmup,
            self.thin,
            first_check=first,
            flexible=self.longest_warmup > self.warmup,
        )

    def judge(self, draws: Draws, place: int = 0) -> Verdict:
        return diagnostics.judge(draws, self.specification, self.superchains)

    def identity(self) -> dict[str, object]:
        """Return what a checkpoint must share with these settings. It keeps its own integral."""
        derived = "superchains", "nodes", "fitted_to_device"
        return {x: y for x, y in self.to_json().items() if x not in derived}

    def resuming(self, version: int) -> "Settings":
        """Return the settings for a checkpoint's format. In the first, no chains shared a start."""
        return replace(self, superchains=0) if version == 1 else self

    def integral(self) -> Arrays:
        """Return what a checkpoint keeps of a choice that an audit may have changed."""
        return {"nodes": np.asarray(self.nodes), "precision": np.asarray(self.precision)}

    def with_integral(self, saved: Arrays) -> "Settings":
        """Before format 4, every run was on the lattice."""
        precision = str(saved.get("precision", self.precision))
        return replace(self, nodes=int(saved.get("nodes", 0)), precision=precision)

    def finer(self, audit: Audit) -> "Settings":
        precision = "float64" if audit.double else self.precision
        return replace(self, nodes=audit.next_nodes, precision=precision)

    @property
    def sampled(self) -> Specification:
        """The specification with the integral that the chains take. Analyses have their own."""
        parts = self.specification
        return (
            replace(parts, errors=by_quadrature(parts.errors, self.nodes)) if self.nodes else parts
        )

    @property
    def merges(self) -> bool:
        """Whether identical cases become one row. A market's counts are merged already."""
        parts = self.sampled
        return self.sampler.merges and not (
            parts.errors.lattice_dimension or parts.tastes.fixed_points
        )

    @property
    def model(self) -> Model:
        """The model, with its prior not yet put into the design's units."""
        return Model.of(self.sampled, self.prior)

    @property
    def scaling(self) -> Scaling:
        return Scaling(self.prior.autoscale, self.prior.exchangeable, self.precision)

    @property
    def kernel(self) -> Kernel:
        return self.sampler.kernel(self.sampled, self.start, self.points)

    def to_json(self) -> dict[str, object]:
        parts = self.specification
        named = {"model": self.model_name, "sampler": self.sampler.name}
        plain = {x: y for x, y in vars(self).items() if x not in ("model_name", "specification")}
        stored = plain | named | {"prior": base.to_json(self.prior)}
        stored |= parts.errors.to_json() | parts.tastes.to_json()
        return stored | parts.observation.to_json()

    def bytes_needed(self, rows: int, draws: float) -> int:
        """Estimate the memory that one posterior's chains and draws take."""
        layout, width = self.specification.layout, np.dtype(self.precision).itemsize
        values = (
            layout.coefficients + 3 * (self.specification.errors.stored + layout.dimension) + 12
        )
        working = (
            rows
            * (self.kernel.floats(layout.dimension) * self.sampler.exact + layout.features)
            * width
            * (_COPIES if tiling.on_cpu() else 1)  # a device's scratch is its own
        )
        own = 0
        if (households := self.specification.households) is not None:
            size = self.specification.tastes.own_size
            values += 2 * size**2 + self.specification.tastes.free
            working += size * (4 * rows * width + _SITE_COPIES * size * households * 8)
            own = 3 * 4 * thinning.most_numbers(size * households)
        return (
            int(self.chains * (working + (3 * draws + 1000 * self.sampler.exact) * values * 8))
            + own
        )

    def require_room(self, rows: int, draws: float) -> None:
        """Refuse a run that cannot fit in memory."""
        if self.warmup + draws * self.thin > _MOST_STEPS:
            raise InputError(
                f"A chain can make at most {_MOST_STEPS:,} steps. Lower draws or thin."
            )
        require_memory(
            self.bytes_needed(rows, draws),
            f"Running {self.chains:,} chains of {draws:,} draws on {rows:,} cases",
            "Use fewer chains or cases, or fewer draws with a larger thin.",
        )
