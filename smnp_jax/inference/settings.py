"""The sampling options that fits and studies share, checked once."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from smnp_jax.data.limits import MOST_ALTERNATIVES, MOST_FACTORS, MOST_FULL
from smnp_jax.errors import InputError, require_count, require_option, warn
from smnp_jax.inference import diagnostics
from smnp_jax.kernels.collapsed import kernel as collapsed
from smnp_jax.kernels.gibbs import conjugacy, sweep
from smnp_jax.kernels.protocol import Kernel, Start
from smnp_jax.model.design import Design, Layout
from smnp_jax.model.factors import FactorCoordinates
from smnp_jax.model.priors import base
from smnp_jax.model.priors.base import BasePrior
from smnp_jax.model.priors.exchangeable import ExchangeablePrior
from smnp_jax.model.priors.paper import Prior
from smnp_jax.model.random_terms import RandomTerms
from smnp_jax.model.specification import Model, Specification
from smnp_jax.sampling import thinning
from smnp_jax.sampling.chunks import Draws
from smnp_jax.sampling.memory import host_memory
from smnp_jax.sampling.run import FIRST_CHECK, Plan, Verdict

MODELS = ("smnp", "mnp")
_MOST_STEPS = 2**31 - 1
_SITE_COPIES = 16  # of a matrix for each household: its site, its sums, and the gradient's work
_COPIES = 3  # of a chain's arrays: XLA's analysis gives 2.3 to 2.8, for input, output and scratch
_PROLONGED = 3  # marks a default warm-up, whose length may change, in files and checkpoints
_CHAINS, _DEVICE_CHAINS = 4, 128  # a GPU runs many chains for the price of one
_MANY_CHAINS, _SUPERCHAINS = 64, 8  # eight starts reach all the modes that the search keeps
_FIRST_DRAWS, _FEWEST_CHECKED = 1000, 10  # over all chains, and in each
_LARGE = 250_000  # cases × alternatives², from which the default budget grows
_MOST_EXACT = 12  # alternatives, beyond which chains with factors take hours


def _model(specification: Specification, prior: BasePrior) -> Model:
    if isinstance(coordinates := specification.coordinates, FactorCoordinates):
        return Model(base.factor_density(prior, coordinates), specification)
    density = base.density(prior, specification.layout, specification.skewed)
    sd: Any = None if specification.random is None else np.float64(prior.household_sd)
    return Model(density, specification, sd)


class Scaling(NamedTuple):
    """How a design is standardised."""

    autoscale: bool
    exchangeable: bool
    precision: str


@dataclass(frozen=True)
class Settings:
    """Everything but the data that decides the draws."""

    specification: Specification
    sampler: str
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

    def identity(self) -> dict[str, Any]:
        """Return what a checkpoint must share with these settings. The rest follows from it."""
        return {name: x for name, x in self.to_json().items() if name != "superchains"}

    def resuming(self, version: int) -> "Settings":
        """Return the settings for a checkpoint's format. In the first, no chains shared a start."""
        return replace(self, superchains=0) if version == 1 else self

    @property
    def model_name(self) -> str:
        return "smnp" if self.specification.skewed else "mnp"

    @property
    def model(self) -> Model:
        """The model, with its prior not yet put into the design's units."""
        return _model(self.specification, self.prior)

    @property
    def scaling(self) -> Scaling:
        return Scaling(self.prior.autoscale, self.prior.exchangeable, self.precision)

    @property
    def approximate(self) -> bool:
        return self.sampler == "approximate"

    @property
    def kernel(self) -> Kernel:
        if self.sampler == "gibbs":
            return sweep.kernel(self.start)
        return collapsed.kernel(self.specification, self.start, self.points)

    def default_seconds(self, design: Design) -> float:
        """Return the budget of a fit that runs until it converges. Large problems get longer."""
        if self.sampler == "gibbs":
            return 60.0
        work = len(design.choice) * (design.layout.dimension + 1) ** 2
        return 900.0 * min(max(work / _LARGE, 1), 4)

    def to_json(self) -> dict[str, Any]:
        plain = {name: x for name, x in vars(self).items() if name != "specification"}
        if (terms := self.specification.random) is not None:
            plain["random"] = asdict(terms)
        if self.specification.factors:
            plain["factors"] = self.specification.factors
        if self.specification.weighted:
            plain["weighted"] = True
        return {"model": self.model_name} | plain | {"prior": base.to_json(self.prior)}

    @classmethod
    def from_json(cls, stored: dict[str, Any], layout: Layout) -> "Settings":
        start = stored["start"] if isinstance(stored["start"], str) else tuple(stored["start"])
        fields: dict[str, Any] = stored | {"prior": base.from_json(stored["prior"]), "start": start}
        terms = RandomTerms.from_json(fields.pop("random")) if "random" in fields else None
        skewed, weighted = fields.pop("model") == "smnp", fields.pop("weighted", False)
        return cls(
            Specification(layout, skewed, terms, weighted, fields.pop("factors", 0)), **fields
        )

    def bytes_needed(self, rows: int, draws: float) -> int:
        """Estimate the memory that one posterior's chains and draws take."""
        layout, width = self.specification.layout, np.dtype(self.precision).itemsize
        values = layout.coefficients + 3 * layout.dimension * (layout.dimension + 1) + 12
        working = (
            rows
            * (self.kernel.floats(layout.dimension) * (not self.approximate) + layout.features)
            * width
            * _COPIES
        )
        own = 0
        if (terms := self.specification.random) is not None:
            values += 2 * terms.size**2
            working += terms.size * (
                4 * rows * width + _SITE_COPIES * terms.size * terms.households * 8
            )
            own = 3 * 4 * thinning.most_numbers(terms.size * terms.households)
        return (
            int(self.chains * (working + (3 * draws + 1000 * (not self.approximate)) * values * 8))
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


def require_memory(needed: float, what: str, remedy: str) -> None:
    if needed > (free := host_memory()):
        raise InputError(
            f"{what} needs about {needed / 2**30:,.1f} GiB of memory, and {free / 2**30:,.1f} GiB "
            f"are free. {remedy}"
        )


def require_budget(draws: int | None, max_seconds: float | None) -> None:
    if draws is not None:
        require_count("draws", draws)
    if max_seconds is not None and not (isinstance(max_seconds, int | float) and max_seconds > 0):
        raise InputError(f"max_seconds must be a number above 0, not {max_seconds!r}.")


def _start(start: str | Sequence[float], size: int) -> Start:
    if isinstance(start, str):
        require_option("start", start, ("dispersed", "paper"))
        return start
    if np.shape(start) != (size,) or not all(
        isinstance(x, int | float | np.number) and math.isfinite(x) for x in start
    ):
        raise InputError(f"start must be 'dispersed', 'paper', or {size} values of delta.")
    return tuple(map(float, start))


def _require_structure(layout: Layout, factors: int | None, random: RandomTerms | None) -> None:
    size = layout.dimension + 1
    if factors is None:
        if size > MOST_FULL:
            raise InputError(
                f"There are {size} alternatives, and the limit is {MOST_FULL} with a full "
                f"covariance. Pass factors=2, which takes up to {MOST_ALTERNATIVES}."
            )
        return
    require_count("factors", factors)
    if factors > (most := min(size - 2, MOST_FACTORS)):
        remedy = f"Use at most {most}" if most else "Leave factors out"
        raise InputError(f"factors={factors} is too many for {size} alternatives. {remedy}.")
    if random is not None:
        raise InputError("factors= and random= cannot be combined. Leave one of them out.")


def make_settings(
    design: Design,
    model: str,
    *,
    sampler: str = "auto",
    prior: BasePrior | None = None,
    random: RandomTerms | None = None,
    factors: int | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    seed: int = 0,
    start: str | Sequence[float] = "dispersed",
    points: int | None = None,
    precision: str = "float32",
) -> Settings:
    """Check the options, and fill in those left out. `smnp_jax.fit` describes them."""
    layout = design.layout
    require_option("model", model, MODELS)
    require_option("sampler", sampler, ("auto", "gibbs", "collapsed", "approximate"))
    require_option("precision", precision, ("float32", "float64"))
    counts = {"chains": chains, "seed": seed, "warmup": warmup, "thin": thin, "points": points}
    for name, value in counts.items():
        if value is not None or name == "seed":
            require_count(name, value, 0 if name in ("seed", "warmup") else 1)
    if not isinstance(
        prior := prior or (ExchangeablePrior() if random or factors else Prior()), BasePrior
    ):
        raise InputError(
            f"prior must be smnp_jax.ExchangeablePrior(...) or smnp_jax.Prior(...), not {prior!r}."
        )
    _require_structure(layout, factors, random)
    specification = Specification(
        layout, model == "smnp", random, design.weight is not None, int(factors or 0)
    )
    obstacle = conjugacy.obstacle(_model(specification, prior))
    if sampler == "auto":
        sampler = "approximate" if factors and layout.dimension >= _MOST_EXACT else "collapsed"
        if sampler == "approximate":
            warn(
                f'With factors and over {_MOST_EXACT} alternatives, sampler="auto" takes '
                'sampler="approximate", since the exact one would take hours.'
            )
    if sampler != "approximate" and layout.dimension >= MOST_FULL:
        raise InputError(
            f'The exact samplers take up to {MOST_FULL} alternatives. Use sampler="approximate".'
        )
    if sampler == "approximate" and (chains, warmup, thin, points, start) != (None,) * 4 + (
        "dispersed",
    ):
        raise InputError(
            "The approximate sampler has no chains, and sizes its own lattice. Leave out chains, "
            "warmup, thin, start and points."
        )
    if sampler == "gibbs" and obstacle:
        raise InputError(obstacle)
    chains = (
        1
        if sampler == "approximate"
        else int(chains or (_CHAINS if jax.default_backend() == "cpu" else _DEVICE_CHAINS))
    )
    nested = chains >= _MANY_CHAINS and not chains % _SUPERCHAINS
    origin, size = _start(start, layout.dimension), None if points is None else int(points)
    settings = Settings(
        specification,
        sampler,
        prior,
        chains,
        0,
        0,
        1,
        int(seed),
        origin,
        size,
        precision,
        _SUPERCHAINS * nested,
    )
    steps = settings.kernel.warmup(len(design.choice)) if warmup is None else int(warmup)
    longest = steps * (_PROLONGED if warmup is None else 1)
    return replace(
        settings, warmup=steps, longest_warmup=longest, thin=int(thin or settings.kernel.thin)
    )
