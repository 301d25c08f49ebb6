"""What every sampler offers. A new one is a subclass, listed in this folder's `SAMPLERS`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple, TypeVar

import pandas as pd

from smnp_jax.data.design.preparation import Prepared
from smnp_jax.errors import InputError
from smnp_jax.files import PathLike
from smnp_jax.inference.estimate import Estimate
from smnp_jax.inference.settings import Settings
from smnp_jax.model.priors.base import BasePrior
from smnp_jax.model.specification import Specification
from smnp_jax.samplers.collapsed import kernel as collapsed
from smnp_jax.samplers.protocol import Kernel

if TYPE_CHECKING:
    from smnp_jax.inference.options import Options

Result = TypeVar("Result", bound=Estimate)


class Budget(NamedTuple):
    """How long one call may run, and what it shows and keeps meanwhile."""

    draws: int | None = None
    max_seconds: float | None = None
    progress: bool = True
    checkpoint: PathLike | None = None


@dataclass(frozen=True)
class Sampler(ABC):
    """A way to draw from a posterior, and to say whether that worked.

    Attributes:
        title: Its name within a sentence.
        exact: Whether its draws come from chains that target the posterior itself.
        refuses: Why it cannot take some `Specification.features`, or some priors, by name. The
            refusals and the manual's table both come from this.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    exact: ClassVar[bool]
    refuses: ClassVar[Mapping[str, str]] = {}

    def require(self, specification: Specification, prior: BasePrior, options: "Options") -> None:
        """Refuse a model or an option that this sampler cannot take."""
        for feature, reason in self.refuses.items():
            if feature in specification.features | {prior.name}:
                raise InputError(f'The {self.title} sampler {reason}. Use sampler="collapsed".')

    @property
    def usual_chains(self) -> int:
        return 1

    def kernel(self, settings: Settings) -> Kernel:
        return collapsed.kernel(settings.specification, settings.start, settings.points)

    @abstractmethod
    def sample(
        self,
        make: type[Result],
        prepared: Prepared,
        settings: Settings,
        budget: Budget,
        earlier: Estimate | None = None,
    ) -> Result:
        """Fit, or go on from an `earlier` fit, and warn unless the result has converged."""

    @abstractmethod
    def converged(self, fit: Estimate) -> bool: ...

    def predicts(self, fit: Estimate) -> bool:
        """Whether its shares and elasticities may be used, even if its parameters may not."""
        return self.converged(fit)

    @abstractmethod
    def verdict(self, fit: Estimate) -> str:
        """Say whether the draws may be used, and what to do if not."""

    @abstractmethod
    def describe(self, fit: Estimate) -> str:
        """Say where the draws came from."""

    def diagnostics(self, fit: Estimate) -> pd.DataFrame | None:
        """Return the columns that it adds to the summary."""
        return None

    def caveats(self, fit: Estimate) -> list[str]:
        """Return what heads every economic result of this fit."""
        return []
