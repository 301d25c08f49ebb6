"""What each sampler is: its refusals, its defaults, its kernel and its verdict.

A new one is a subclass, listed in `SAMPLERS`. `inference/fitting.py` runs them.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from smnp_jax.errors import InputError
from smnp_jax.model.design import Design
from smnp_jax.model.draws import Draws
from smnp_jax.model.priors.base import BasePrior
from smnp_jax.model.specification import Specification
from smnp_jax.samplers.approximate.check import Check
from smnp_jax.samplers.audit import REMEDY, Audit
from smnp_jax.samplers.collapsed import kernel as collapsed
from smnp_jax.samplers.gibbs import conjugacy
from smnp_jax.samplers.gibbs import kernel as gibbs
from smnp_jax.samplers.protocol import Kernel, Start
from smnp_jax.samplers.running.checkpoint import Arrays, under
from smnp_jax.samplers.running.run import Verdict

_LARGE = 250_000  # cases × alternatives², from which the default budget grows


class Diagnosis(NamedTuple):
    """How some chains fared, by which rule, and for which parameter they fared worst."""

    verdict: Verdict
    rule: str
    worst: str
    nested: bool


class Outcome(NamedTuple):
    """What a sampler left behind, from which it says whether that worked.

    Attributes:
        asked_for_skewness: Whether the model is SMNP, even if it has no skew to fit.
        states: The chains' last states, or an approximation's check.
        diagnose: A function, since it takes seconds on long chains and few questions need it.
    """

    specification: Specification
    asked_for_skewness: bool
    draws: Draws
    states: Arrays
    divergences: int
    diagnose: Callable[[], Diagnosis]


@dataclass(frozen=True)
class Sampler(ABC):
    """A way to draw from a posterior, and to say whether that worked.

    Attributes:
        title: Its name within a sentence.
        exact: Whether its draws come from chains that target the posterior itself.
        merges: Whether it takes identical cases as one, where their integral has no shifts.
        refuses: Why it cannot take some `Specification.features`, or some priors, by name. The
            refusals and the manual's table both come from this.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    exact: ClassVar[bool]
    merges: ClassVar[bool] = False
    refuses: ClassVar[Mapping[str, str]] = {}

    def require(self, specification: Specification, prior: BasePrior, chain_options: bool) -> None:
        """Refuse a model that this sampler cannot take, or any options that were set for chains."""
        for feature, reason in self.refuses.items():
            if feature in specification.features | {prior.name}:
                raise InputError(f'The {self.title} sampler {reason}. Use sampler="collapsed".')

    def kernel(self, specification: Specification, start: Start, points: int | None) -> Kernel:
        return collapsed.kernel(specification, start, points)

    @abstractmethod
    def converged(self, outcome: Outcome) -> bool: ...

    def predicts(self, outcome: Outcome) -> bool:
        """Whether its shares and elasticities may be used, even if its parameters may not."""
        return self.converged(outcome)

    @abstractmethod
    def verdict(self, outcome: Outcome) -> str:
        """Say whether the draws may be used, and what to do if not."""

    @abstractmethod
    def describe(self, outcome: Outcome) -> str:
        """Say where the draws came from."""

    def caveats(self, outcome: Outcome) -> list[str]:
        """Return what heads every economic result of this fit."""
        return []


class Chains(Sampler):
    exact: ClassVar[bool] = True
    remedy: ClassVar[str] = (
        "Call fit.extend() to go on sampling, or allow more draws or max_seconds."
    )

    def require(self, specification: Specification, prior: BasePrior, chain_options: bool) -> None:
        if specification.layout.dimension >= (most := specification.errors.most_exact):
            raise InputError(
                f"With these errors, the exact samplers take up to {most} alternatives. Use "
                'sampler="approximate".'
            )
        super().require(specification, prior, chain_options)

    @abstractmethod
    def usual_seconds(self, design: Design) -> float:
        """Return the budget of a fit that runs until it converges."""

    def converged(self, outcome: Outcome) -> bool:
        return outcome.diagnose().verdict.passed

    def verdict(self, outcome: Outcome) -> str:
        found, rule, worst, nested = outcome.diagnose()
        kind = "nested R-hat" if nested else "R-hat"
        figures = (
            f"largest {kind} {found.r_hat:.3f}, smallest bulk ESS {found.ess_bulk:,.0f} "
            f"and tail ESS {found.ess_tail:,.0f}"
        )
        if found.passed:
            return f"Converged: {figures}."
        if math.isnan(found.r_hat + found.ess_bulk + found.ess_tail):
            figures = "the chains are too short, or too still, to judge"
        else:
            figures += f", worst for {worst}. The rule is {rule}"
        return f"NOT CONVERGED: {figures}. Do not rely on these estimates. {self.remedy}"

    def describe(self, outcome: Outcome) -> str:
        chains, draws = outcome.draws.theta.beta.shape[:2]
        return f"{chains} chains of {draws:,} draws from the {self.name} sampler."


class Collapsed(Chains):
    name: ClassVar[str] = "collapsed"
    title: ClassVar[str] = name
    merges: ClassVar[bool] = True

    def converged(self, outcome: Outcome) -> bool:
        audit = Audit.among(outcome.states)
        return super().converged(outcome) and (audit is None or audit.passed)

    def verdict(self, outcome: Outcome) -> str:
        if (audit := Audit.among(outcome.states)) is None or audit.passed:
            return super().verdict(outcome)
        return (
            f"NOT CONVERGED: {audit.complaint}. Do not rely on these estimates. A new fit changes "
            f"to a finer integral if its max_seconds leave time for that. {REMEDY}"
        )

    def usual_seconds(self, design: Design) -> float:
        """Large problems get longer."""
        work = len(design.choice) * (design.layout.dimension + 1) ** 2
        return 900.0 * min(max(work / _LARGE, 1), 4)

    def describe(self, outcome: Outcome) -> str:
        rate, divergences = outcome.draws.info["acceptance"].mean(), outcome.divergences
        return f"{super().describe(outcome)} Acceptance rate {rate:.2f}, {divergences} divergences."


class Gibbs(Chains):
    name: ClassVar[str] = "gibbs"
    title: ClassVar[str] = "Gibbs"
    refuses: ClassVar[Mapping[str, str]] = conjugacy.REFUSES
    remedy: ClassVar[str] = (
        f'{Chains.remedy} sampler="collapsed" has the same posterior, and mixes far faster.'
    )

    def kernel(self, specification: Specification, start: Start, points: int | None) -> Kernel:
        return gibbs.kernel(start)

    def usual_seconds(self, design: Design) -> float:
        return 60.0

    def describe(self, outcome: Outcome) -> str:
        rate = outcome.draws.info["acceptance"].mean()
        first = f" Acceptance rate of step 1: {rate:.2f}." if outcome.asked_for_skewness else ""
        return super().describe(outcome) + first


def _check(outcome: Outcome) -> Check:
    """Files before format 3 do not say if the errors were fitted given the households."""
    structure = outcome.specification
    usual = {"conditional": float(bool(structure.tastes.varied and structure.errors.shape_size))}
    usual["skewed"] = float(structure.skewed)
    return Check(**usual | {name: float(x) for name, x in under("check", outcome.states).items()})


class Approximate(Sampler):
    name: ClassVar[str] = "approximate"
    title: ClassVar[str] = name
    exact: ClassVar[bool] = False
    refuses: ClassVar[Mapping[str, str]] = {
        "classes": "cannot follow classes, whose likelihood is no sum over cases",
        "demographics": "has no demographics",
        "shocks": "has no demand shocks",
        "instruments": "has no first stage",
    }

    def require(self, specification: Specification, prior: BasePrior, chain_options: bool) -> None:
        if chain_options:
            raise InputError(
                "The approximate sampler has no chains, and sizes its own lattice. Leave out "
                "chains, warmup, thin, start and points."
            )
        super().require(specification, prior, chain_options)

    def converged(self, outcome: Outcome) -> bool:
        return not _check(outcome).failures

    def verdict(self, outcome: Outcome) -> str:
        found = _check(outcome)
        if not found.failures:
            return "APPROXIMATE, and the approximation passed its check. All results may be used."
        remedy = 'use the exact sampler="collapsed"'
        specification = outcome.specification
        if specification.layout.dimension >= (most := specification.errors.most_exact):
            remedy += f", on a subset of up to {most} alternatives"
        failed = (
            f"APPROXIMATE, and failed its check on the parameters: {'; '.join(found.failures)}."
        )
        if not found.prediction_failures:
            return (
                f"PREDICTIONS ONLY: this fit is {failed} It passed its check on predictions, so "
                "shares, elasticities and scenarios may be used. Do not rely on the intervals of "
                f"coefficients, loadings or skewness. For those, {remedy}."
            )
        more = [x for x in found.prediction_failures if x not in found.failures]
        return (
            f"NOT CONVERGED: this fit is {failed} It failed on predictions too"
            f"{': ' if more else ''}{'; '.join(more)}. Do not rely on its intervals, and judge its "
            f"predictions on held-out data, or {remedy}."
        )

    def predicts(self, outcome: Outcome) -> bool:
        return not _check(outcome).prediction_failures

    def describe(self, outcome: Outcome) -> str:
        draws = outcome.draws.theta.beta.shape[1]
        return f"{draws:,} independent draws from an approximation to the posterior."

    def caveats(self, outcome: Outcome) -> list[str]:
        result = "passed" if self.predicts(outcome) else "FAILED"
        return [f"From an approximate fit, which {result} its check on predictions."]


SAMPLERS: dict[str, Sampler] = {x.name: x for x in (Collapsed(), Gibbs(), Approximate())}
