"""Independent errors of equal variance for every alternative, an outside option included.

That is what conjoint tools assume. A skew that they all share cancels, so there is no shape.
"""

from dataclasses import dataclass
from typing import ClassVar

from smnp_jax.model.error_terms.iid import IidErrors


@dataclass(frozen=True)
class EqualErrors(IidErrors):
    name: ClassVar[str] = "equal"

    @property
    def _apart(self) -> None:
        return None

    def notes(self, asked_for_skewness: bool) -> list[str]:
        lines = ['errors="equal": all alternatives\' errors are independent, with equal variances.']
        if asked_for_skewness:
            lines.append(
                "A skew that they all share cancels. So there is no skew to fit, and this is the "
                "MNP model."
            )
            if self.layout.outside is not None:
                lines[-1] += ' errors="iid" gives the outside option a skewed error of its own.'
        return lines
