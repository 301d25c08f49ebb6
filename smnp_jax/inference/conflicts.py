"""The pairs of features that cannot be fitted together, by any sampler.

The refusals and the manual's table both come from this.
"""

from smnp_jax.errors import InputError

NAMES = {
    "random": "random=",
    "lognormal": "a lognormal coefficient",
    "classes": "classes=",
    "shocks": "shocks=",
    "instruments": "instruments=",
    "survey weights": "weights=",
    "paper": "the paper's prior",
    "study": "a study",
}
CONFLICTS = {
    ("shocks", "random"): "A market's counts do not say which units were one household's.",
    ("shocks", "classes"): "A market's counts do not say which units were one household's.",
    ("shocks", "survey weights"): "A weight would pass for units, and so change a market's noise.",
    ("classes", "instruments"): "Each class would need a control function of its own.",
    ("classes", "lognormal"): "Classes are a mixture of normals.",
    ("classes", "paper"): "That prior is on one set of coefficients.",
    ("instruments", "study"): "The first stage would learn from the test cases.",
}


def require_compatible(features: set[str]) -> None:
    for pair, reason in CONFLICTS.items():
        if features.issuperset(pair):
            one, other = (NAMES[x] for x in pair)
            raise InputError(
                f"{one} cannot be combined with {other}. {reason} Leave one of them out."
            )
