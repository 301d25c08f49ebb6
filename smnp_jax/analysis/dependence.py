"""Whether what looks like an effect of the past may only be how households differ."""

from smnp_jax.inference.estimate import Estimate, model_of


def cautions(fit: Estimate) -> list[str]:
    model = model_of(fit)
    if not model.regressors.formula.states or model.specification.tastes.varied:
        return []
    return [
        "Households that simply like a brand look loyal, and those that watch prices look averse "
        'to losses. With no random= or classes=, this fit overstates both. Add random="1" or more, '
        "and first(), which allows for where each history began."
    ]


def remarks(fit: Estimate) -> list[str]:
    model = model_of(fit)
    memories = {x.memory for x in model.regressors.formula.states.values() if x.of is None}
    if not memories or 1 in memories or not model.specification.tastes.varied:
        return []
    return ["If the households shopped before the data begin, first() allows for where each began."]
