"""What the summary says above its table, beside the sampler's verdict."""

import numpy as np
import pandas as pd

from smnp_jax.data.choices.cases import Cases, is_unlabelled
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.choices.ids import repeats_households
from smnp_jax.data.design.regressors import Regressors
from smnp_jax.errors import listing
from smnp_jax.inference.settings import DEVICE_CHAINS, Settings
from smnp_jax.model.draws import Draws
from smnp_jax.model.specification import Specification
from smnp_jax.samplers.audit import REJECTED, Audit
from smnp_jax.samplers.kinds import Outcome

_MODE_MATTERS = 0.01
_NOISE_MATTERS = 0.1  # a weighted fit's gradient noise, from which its intervals are 5% too wide
INDEPENDENT = (
    "The data are a panel, but this fit takes the cases as independent, so its intervals are "
    'probably too narrow. To allow for households, fit with random="1", or more terms.'
)


def why_iid(data: Cases) -> str | None:
    """Say why these data take iid errors by default, if they do."""
    if is_unlabelled(data):
        return "the alternatives are only positions"
    if data.market is not None:
        return "counts from markets say little about a covariance"
    if data.ranks is not None and data._recipe.get("worst") and data.available is not None:
        return "each task shows only a few of the items"
    return None


def of_run(data: ChoiceData, formula: str, settings: Settings, outcome: Outcome) -> list[str]:
    dropped = f" ({data.dropped:,} dropped)" * bool(data.dropped)
    lines = [
        f"{settings.model_name.upper()}, {formula}: {len(data):,} cases{dropped}, base "
        f"{data.base}. {settings.sampler.describe(outcome)}"
    ]
    if settings.fitted_to_device:
        lines.append(
            f"With so many cases, {settings.chains} chains fit the device, in place of its usual "
            f"{DEVICE_CHAINS}. chains= sets another number."
        )
    if outcome.divergences > 0.01 * outcome.draws.theta.beta[..., 0].size * settings.thin:
        lines.append("Over 1% of steps diverged, so a tail may be under-explored. Try warmup=2000.")
    return lines


def of_integral(settings: Settings, outcome: Outcome) -> list[str]:
    """Say which of the two was used, for errors that have a lattice as their own."""
    parts, points = settings.specification, outcome.draws.info.get("points")
    again = ""
    if (rejected := outcome.states.get(REJECTED)) is not None:
        again = f" The fit was sampled again, since at first {Audit(*rejected).complaint}."
    if (audit := Audit.among(outcome.states)) is not None:
        return [
            f"Integral: deterministic, on {settings.nodes} nodes. Its error in the log likelihood "
            f"has an sd of {audit.sd:.1g}.{again}"
        ]
    if points is None or not parts.shifted:
        return []
    return [f"Integral: a random lattice of {np.max(points)} points.{again}"]


def of_model(data: ChoiceData, settings: Settings) -> list[str]:
    errors, control = settings.specification.errors, settings.specification.control
    lines = errors.notes(settings.model_name == "smnp" and not settings.skewless)
    if (reason := why_iid(data)) and errors.name == "iid":
        lines.append(
            f'That is the default here, since {reason}. errors="full" frees the covariance.'
        )
    if settings.skewless:
        lines.append(
            "No skew is fitted, so this is the MNP model. Counts can hardly tell the outside "
            'option\'s skew from the intercepts. errors="iid" fits one, and may not converge.'
        )
    return lines if control is None else lines + control.notes()


def of_households(
    data: ChoiceData, specification: Specification, regressors: Regressors
) -> list[str]:
    lines = specification.tastes.notes(regressors.coefficients, specification.layout, data.base)
    if specification.households is None and repeats_households(data):
        return [*lines, INDEPENDENT]
    random = [regressors.entries[place][0] for place in specification.tastes.places]
    if centred := sorted({x.label for x in random if x.key in regressors.origins}):
        lines.append(
            f"Households' slopes on {listing(centred)} turn about its mean, so that its units do "
            "not matter. The spread of any constant is that at the mean."
        )
    return lines


def of_weights(data: ChoiceData, draws: Draws) -> list[str]:
    lines = []
    if data.counts is not None and data.market is None:
        lines.append(
            f"The cases stand for {data.counts.sum():,.0f} units, each an independent choice."
        )
    if (weights := data.weights) is not None:
        effect = np.average(weights**2, 0, data.counts) / np.average(weights, 0, data.counts) ** 2
        lines.append(
            "Survey weights, scaled to mean one, enter the likelihood. Estimates describe the "
            "weighted population, but intervals are those of a simple random sample of this size. "
            f"Unequal weights may make the true ones about {effect**0.5:.2f} times as wide."
        )
    measured = np.asarray(draws.info.get("noise", 0))  # zero where it was not
    noise = measured.sum() / max(np.count_nonzero(measured), 1)
    if lines and noise > _NOISE_MATTERS:
        lines.append(
            f"Integration error may widen the intervals by {(1 + noise) ** 0.5 - 1:.0%}. "
            "Raise points=."
        )
    return lines


def of_modes(modes: pd.DataFrame, specification: Specification, draws: Draws) -> list[str]:
    modes = modes[modes["weight"] >= _MODE_MATTERS]
    if len(modes) < 2:
        return []
    lines = [f"{len(modes)} modes matter, and the table averages over them. They differ most in:"]
    means = modes.drop(columns="weight")
    spread = specification.free_values(draws).std(axis=(0, 1))
    telling = ((means.max() - means.min()) / spread[-means.shape[1] :]).nlargest(3).index
    for number, mode in modes.iterrows():
        each = ", ".join(f"{name} {mode[name]:+.2f}" for name in means if name in telling)
        lines.append(f"  mode {number}, weight {mode['weight']:.2f}: {each}")
    return lines
