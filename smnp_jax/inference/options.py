"""The options that `fit`, the studies and the command line share, checked once."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np

from smnp_jax.data.choices import ids
from smnp_jax.data.choices.cases import is_unlabelled
from smnp_jax.data.choices.choice_data import ChoiceData, require_data
from smnp_jax.data.design.first_stage import FirstStage, Instruments
from smnp_jax.data.design.preparation import Prepared, prepare_data
from smnp_jax.data.design.random_terms import Random, money_place, with_scale
from smnp_jax.data.design.regressors import Regressors
from smnp_jax.errors import InputError, require_count, require_option, warn
from smnp_jax.files import PathLike
from smnp_jax.inference.conflicts import require_compatible
from smnp_jax.inference.integrals import usual_nodes
from smnp_jax.inference.notes import why_iid
from smnp_jax.inference.settings import Settings
from smnp_jax.model.control import Control
from smnp_jax.model.design import Design, Layout
from smnp_jax.model.error_terms import KINDS, OPTIONS, chosen, family_of, kind_of
from smnp_jax.model.integration.tiling import on_cpu
from smnp_jax.model.observations import Observation
from smnp_jax.model.priors import base
from smnp_jax.model.priors.base import BasePrior
from smnp_jax.model.priors.exchangeable import ExchangeablePrior
from smnp_jax.model.priors.paper import Prior
from smnp_jax.model.specification import Model, Specification
from smnp_jax.model.tastes.classes import Classes, MixedTerms
from smnp_jax.model.tastes.common import Tastes
from smnp_jax.model.tastes.normal import RandomTerms
from smnp_jax.model.tastes.shocks import Shocks
from smnp_jax.model.tastes.traits import Traits
from smnp_jax.samplers.kinds import SAMPLERS, Sampler
from smnp_jax.samplers.protocol import Start
from smnp_jax.samplers.running.checkpoint import chains_of, predates_origins, version_of

Function = TypeVar("Function", bound=Callable[..., object])
_PROLONGED = 3  # marks a default warm-up, whose length may change, in files and checkpoints


@dataclass(frozen=True, kw_only=True)
class Options:
    """`smnp_jax.fit` describes them."""

    random: Random = None
    correlated: bool = True
    classes: int | None = None
    demographics: str | None = None
    shocks: bool | str = False
    instruments: Instruments = None
    money: str | None = None
    errors: str | None = None
    factors: int | None = None
    nests: Mapping[str, Sequence[str]] | None = None
    sampler: str = "auto"
    prior: BasePrior | None = None
    chains: int | None = None
    warmup: int | None = None
    thin: int | None = None
    seed: int = 0
    start: str | Sequence[float] = "dispersed"
    points: int | None = None
    precision: str = "float32"
    drop_missing: bool = False

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        return cls(**{x.name: arguments[x.name] for x in fields(cls)})

    @property
    def for_chains(self) -> bool:
        """Whether any option was set that only a chain could follow."""
        given = self.chains, self.warmup, self.thin, self.points
        return any(x is not None for x in given) or not (
            isinstance(self.start, str) and self.start == "dispersed"
        )

    @property
    def _choose_errors(self) -> list[str]:
        return [name for name in OPTIONS if getattr(self, name) is not None]

    def for_model(self, model: str, models: Sequence[str]) -> "Options":
        """Among several models, an option for one family of errors is for that family alone."""
        families = {x: kind_of(x, getattr(self, x)).family for x in self._choose_errors}
        others = {*map(family_of, models)} - {family_of(model)}
        unset: dict[str, Any] = {x: None for x, family in families.items() if family in others}
        papers = isinstance(self.prior, Prior) and KINDS["full"].family in others
        return replace(self, **unset, prior=None if papers else self.prior)

    def prepare(
        self,
        data: ChoiceData,
        formula: str,
        keep: Sequence[str] = (),
        checkpoint: PathLike | None = None,
    ) -> Prepared:
        """An older `checkpoint` keeps the first stage and the shocks that it began with."""
        require_data(data)
        data = replace(data, _recipe=data._recipe | {"format_3": version_of(checkpoint) <= 3})
        given = {x for x in ("random", "classes", "shocks", "instruments") if getattr(self, x)}
        require_compatible(given | ({"survey weights"} if data.weights is not None else set()))
        parts = self.random, self.correlated, self.classes, self.shocks, self.instruments
        prepared = prepare_data(data, formula, self.drop_missing, keep, *parts, self.demographics)
        if self.money is None or prepared.random is None:
            return prepared
        return prepared._replace(random=with_scale(prepared.random, self._money(prepared)))

    def _money(self, prepared: Prepared) -> int:
        return money_place(str(self.money), prepared.regressors, prepared.data)

    def _tastes(self, prepared: Prepared) -> Tastes:
        data, layout = prepared.data, prepared.design.layout
        common = Tastes(money=None if self.money is None else self._money(prepared))
        if data.market is None or data.group is None:
            households = len(ids.households(data)[1]) if self.classes else 0
            traits = Traits.of(prepared.regressors.demographics)
            tastes = replace(prepared.random or common, traits=traits)
            return _segmented(tastes, self.classes, layout, households)
        column = self.shocks if isinstance(self.shocks, str) else None
        return Shocks(
            money=common.money,
            dimension=layout.dimension,
            shared=0 if column is None else int(data.group.max()) + 1,
            column=column,
            households=int(data.market.max()) + 1,
            alike=is_unlabelled(data) and not data._recipe["format_3"],
            outside=layout.outside,
        )

    def settings(self, prepared: Prepared, model: str) -> Settings:
        papers = self.sampler == "gibbs" or isinstance(self.prior, Prior)
        open_ = not (self._choose_errors or papers) and family_of(model) == KINDS["iid"].family
        given = replace(self, errors="iid") if open_ and why_iid(prepared.data) else self
        control = control_of(prepared.regressors)
        data = prepared.data
        skewless = (
            open_ and model == "smnp" and data.market is not None and data.outside is not None
        )
        skewless = skewless and not data._recipe["format_3"]
        settings = make_settings(
            prepared.design,
            "mnp" if skewless else model,
            self._tastes(prepared),
            given,
            control,
            prepared.data.alternatives,
        )
        _warn_of_prior(settings.specification)
        return replace(settings, model_name=model, skewless=True) if skewless else settings

    def resuming(self, checkpoint: PathLike | None) -> "Options":
        """A checkpoint from before iid errors has a full covariance.

        A GPU's default chains follow its free memory, so a run goes on with those that it had.
        """
        older = not self._choose_errors and predates_origins(checkpoint)
        given = replace(self, errors="full") if older else self
        if self.chains is None and self.sampler != "approximate" and not on_cpu():
            return replace(given, chains=chains_of(checkpoint))
        return given


def _warn_of_prior(specification: Specification) -> None:
    """Choices among fixed utilities give only the shares, which the intercepts take."""
    layout, learned = specification.layout, specification.observation.shown
    if (
        layout.dimension > 1
        and specification.errors.shape_size
        and not (layout.generic or layout.specific or learned)
    ):
        warn(
            "No variable in the formula varies over alternatives, so the data say almost nothing "
            "about the errors' parameters. The prior decides that part."
        )


def _segmented(tastes: Tastes, classes: int | None, layout: Layout, households: int) -> Tastes:
    if classes is None:
        return tastes
    if isinstance(tastes, RandomTerms):
        return MixedTerms(**vars(tastes), count=int(classes))
    size = layout.coefficients
    return Classes(**vars(tastes), count=int(classes), coefficients=size, households=households)


def control_of(regressors: Regressors) -> Control | None:
    stored = regressors.first_stage
    return FirstStage(**stored).control(regressors.alternatives) if stored else None


def taking_options(function: Function) -> Function:
    """Show, in the signature of a function with `**options`, the `Options` that those are."""
    signature = inspect.signature(function)
    own = [x for x in signature.parameters.values() if x.kind != x.VAR_KEYWORD]
    shared = inspect.signature(Options).parameters.values()
    every = [*own, *(x for x in shared if x.name not in signature.parameters)]
    function.__signature__ = signature.replace(parameters=every)  # type: ignore[attr-defined]
    return function


def _start(start: str | Sequence[float], size: int) -> Start:
    if isinstance(start, str):
        require_option("start", start, ("dispersed", "paper"))
        return start
    if np.shape(start) != (size,) or not all(
        isinstance(x, int | float | np.number) and math.isfinite(x) for x in start
    ):
        raise InputError(f"start must be 'dispersed', 'paper', or {size} values of delta.")
    return tuple(map(float, start))


def _prior(prior: BasePrior | None, specification: Specification) -> BasePrior:
    """The paper's prior is the default for the paper's model alone."""
    if prior is None:
        return (
            Prior()
            if specification.features <= {"full", "weights", "money"}
            else ExchangeablePrior()
        )
    if not isinstance(prior, BasePrior):
        raise InputError(
            f"prior must be smnp_jax.ExchangeablePrior(...) or smnp_jax.Prior(...), not {prior!r}."
        )
    return prior


def _sampler(name: str, specification: Specification) -> Sampler:
    errors, refused = specification.errors, SAMPLERS["approximate"].refuses.keys()
    require_option("sampler", name, ("auto", *SAMPLERS))
    many = errors.quick and errors.layout.dimension >= errors.quick
    if name == "auto" and many and not specification.features & refused:
        warn(
            f'With {errors.name} and over {errors.quick} alternatives, sampler="auto" takes '
            'sampler="approximate", since the exact one would take hours.'
        )
        return SAMPLERS["approximate"]
    return SAMPLERS["collapsed" if name == "auto" else name]


def _as_sampled(specification: Specification, sampler: Sampler) -> Specification:
    errors = specification.errors
    errors = errors.for_chains(bool(len(specification.tastes.places))) if sampler.exact else errors
    return replace(specification, errors=errors.for_observation(specification.observation))


def make_settings(
    design: Design,
    model: str,
    tastes: Tastes | None = None,
    options: Options | None = None,
    control: Control | None = None,
    alternatives: Sequence[str] = (),
) -> Settings:
    """Check the options, and fill in those left out."""
    given = options or Options()
    require_option("precision", given.precision, ("float32", "float64"))
    for name, least in {"chains": 1, "seed": 0, "warmup": 0, "thin": 1, "points": 1}.items():
        if (value := getattr(given, name)) is not None or name == "seed":
            require_count(name, value, least)
    errors = chosen(model, vars(given), design.layout, alternatives)
    specification = Specification(errors, tastes or Tastes(), Observation.of(design), control)
    for feature in specification.features & errors.refuses.keys():
        raise InputError(errors.refuses[feature])
    prior, sampler = _prior(given.prior, specification), _sampler(given.sampler, specification)
    require_compatible(specification.features | {prior.name})
    Model.of(specification, prior)  # which refuses a prior that these errors cannot have
    sampler.require(specification, prior, given.for_chains)
    specification = _as_sampled(specification, sampler)
    settings = Settings(
        model_name=model,
        specification=specification,
        sampler=sampler,
        prior=prior,
        chains=1,
        warmup=0,
        longest_warmup=0,
        thin=1,
        seed=int(given.seed),
        start=_start(given.start, design.layout.dimension),
        points=None if given.points is None else int(given.points),
        precision=given.precision,
        nodes=usual_nodes(design, specification) if sampler.merges and not given.points else 0,
    )
    if given.chains is None:
        settings = settings.with_usual_chains(len(design.choice))
    else:
        settings = settings.with_chains(int(given.chains))
    kernel, usual = settings.kernel, given.warmup is None
    steps = kernel.warmup(len(design.choice)) if given.warmup is None else int(given.warmup)
    longest, thin = steps * (_PROLONGED if usual else 1), int(given.thin or kernel.thin)
    return replace(settings, warmup=steps, longest_warmup=longest, thin=thin)


def stored_settings(stored: Mapping[str, Any], regressors: Regressors) -> Settings:
    """Undo `Settings.to_json`."""
    plain, layout = dict(stored), regressors.layout
    model, start = plain.pop("model"), plain["start"]
    errors = chosen(
        "mnp" if plain.get("skewless") else model,
        {x: plain.pop(x, None) for x in OPTIONS},
        layout,
        regressors.alternatives,
    )
    tastes = RandomTerms.from_json(plain.pop("random")) if "random" in plain else Tastes()
    plain["prior"], plain["sampler"] = base.from_json(plain["prior"]), SAMPLERS[plain["sampler"]]
    plain["start"] = start if isinstance(start, str) else tuple(start)
    seen = {x.name: plain.pop(x.name) for x in fields(Observation) if x.name in plain}
    tastes = Shocks.from_json(plain.pop("shocks"), layout.outside) if "shocks" in plain else tastes
    plain.pop("demographics", None)  # which the regressors have whole
    tastes = replace(
        tastes, money=plain.pop("money", None), traits=Traits.of(regressors.demographics)
    )
    tastes = _segmented(tastes, plain.pop("classes", None), layout, plain.pop("households", 0))
    specification = Specification(errors, tastes, Observation(**seen), control_of(regressors))
    return Settings(model, _as_sampled(specification, plain["sampler"]), **plain)
