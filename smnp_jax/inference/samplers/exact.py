"""The two samplers that run chains."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar

import jax
import pandas as pd

from smnp_jax.data.design.preparation import Prepared
from smnp_jax.errors import InputError
from smnp_jax.inference import diagnostics
from smnp_jax.inference.estimate import Estimate, model_of
from smnp_jax.inference.samplers import running
from smnp_jax.inference.samplers.base import Budget, Result, Sampler
from smnp_jax.inference.settings import Settings
from smnp_jax.model.design import Design
from smnp_jax.model.priors.base import BasePrior
from smnp_jax.model.specification import Specification
from smnp_jax.samplers.gibbs import conjugacy, sweep
from smnp_jax.samplers.protocol import Kernel

if TYPE_CHECKING:
    from smnp_jax.inference.options import Options

_CHAINS, _DEVICE_CHAINS = 4, 128  # a GPU runs many chains for the price of one
_LARGE = 250_000  # cases × alternatives², from which the default budget grows


class Chains(Sampler):
    exact: ClassVar[bool] = True
    remedy: ClassVar[str] = (
        "Call fit.extend() to go on sampling, or allow more draws or max_seconds."
    )

    def require(self, specification: Specification, prior: BasePrior, options: "Options") -> None:
        if specification.layout.dimension >= (most := specification.errors.most_exact):
            raise InputError(
                f"With these errors, the exact samplers take up to {most} alternatives. Use "
                'sampler="approximate".'
            )
        super().require(specification, prior, options)

    @property
    def usual_chains(self) -> int:
        return _CHAINS if jax.default_backend() == "cpu" else _DEVICE_CHAINS

    @abstractmethod
    def usual_seconds(self, design: Design) -> float:
        """Return the budget of a fit that runs until it converges."""

    def sample(
        self,
        make: type[Result],
        prepared: Prepared,
        settings: Settings,
        budget: Budget,
        earlier: Estimate | None = None,
    ) -> Result:
        seconds = self.usual_seconds(prepared.design)
        return running.sample(make, prepared, settings, budget, seconds, earlier)

    def diagnostics(self, fit: Estimate) -> pd.DataFrame:
        return fit._diagnostics

    def converged(self, fit: Estimate) -> bool:
        return diagnostics.verdict(fit._diagnostics).passed

    def verdict(self, fit: Estimate) -> str:
        found = diagnostics.verdict(table := fit._diagnostics)
        kind = "nested R-hat" if model_of(fit).settings.superchains else "R-hat"
        figures = (
            f"largest {kind} {found.r_hat:.3f}, smallest bulk ESS {found.ess_bulk:,.0f} "
            f"and tail ESS {found.ess_tail:,.0f}"
        )
        if found.passed:
            return f"Converged: {figures}."
        if math.isnan(found.r_hat + found.ess_bulk + found.ess_tail):
            figures = "the chains are too short, or too still, to judge"
        else:
            figures += f", worst for {table['ess_bulk'].idxmin()}. The rule is {diagnostics.RULE}"
        return f"NOT CONVERGED: {figures}. Do not rely on these estimates. {self.remedy}"

    def describe(self, fit: Estimate) -> str:
        chains, draws = model_of(fit).draws.theta.beta.shape[:2]
        return f"{chains} chains of {draws:,} draws from the {self.name} sampler."


class Collapsed(Chains):
    name: ClassVar[str] = "collapsed"
    title: ClassVar[str] = name

    def usual_seconds(self, design: Design) -> float:
        """Large problems get longer."""
        work = len(design.choice) * (design.layout.dimension + 1) ** 2
        return 900.0 * min(max(work / _LARGE, 1), 4)

    def describe(self, fit: Estimate) -> str:
        rate = model_of(fit).draws.info["acceptance"].mean()
        return f"{super().describe(fit)} Acceptance rate {rate:.2f}, {fit.divergences} divergences."


class Gibbs(Chains):
    name: ClassVar[str] = "gibbs"
    title: ClassVar[str] = "Gibbs"
    refuses: ClassVar[Mapping[str, str]] = conjugacy.REFUSES
    remedy: ClassVar[str] = (
        f'{Chains.remedy} sampler="collapsed" has the same posterior, and mixes far faster.'
    )

    def kernel(self, settings: Settings) -> Kernel:
        return sweep.kernel(settings.start)

    def usual_seconds(self, design: Design) -> float:
        return 60.0

    def describe(self, fit: Estimate) -> str:
        rate = model_of(fit).draws.info["acceptance"].mean()
        first = f" Acceptance rate of step 1: {rate:.2f}." if fit.model == "smnp" else ""
        return super().describe(fit) + first
