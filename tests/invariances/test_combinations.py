"""Every combination of errors, tastes, sampler and weighting works, or is refused as declared."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from smnp_jax.samplers.kinds import SAMPLERS
from tests.helpers import refused
from tests.invariances.kinds import SLOPES, Kind
from tests.invariances.posteriors import Posterior

ERRORS = {"full": {}, "factors": {"factors": 1}, "iid": {"errors": "iid"}}
TASTES = {"common": {}, "random": {"random": SLOPES}}


@pytest.mark.parametrize(
    ("errors", "tastes"),
    [
        pytest.param(*x, marks=pytest.mark.xdist_group(x[0]))
        for x in itertools.product(ERRORS, TASTES)
    ],
)
@pytest.mark.long
def test_a_combination_has_a_density_and_an_elasticity_or_is_refused(errors, tastes):
    kind = Kind({"model": "mnp"} | ERRORS[errors] | TASTES[tastes])
    plain = kind.read(kind.table())
    readings = {"": plain, "weights": replace(plain, counts=np.full(len(plain), 2.0))}
    for (weighting, data), sampler in itertools.product(readings.items(), SAMPLERS.values()):
        fitted = kind._replace(options=kind.options | {"sampler": sampler.name, "prior": None})
        if obstacles := [x for x in sampler.refuses if x in (errors, tastes, weighting)]:
            with refused(sampler.refuses[obstacles[0]]):
                Posterior(data, fitted)
            continue
        posterior = Posterior(data, fitted)
        point = posterior.point(0)
        assert np.isfinite(posterior.log_density(point))
        own = np.diag(posterior.fit(point).elasticities("price", points=31)["mean"])
        assert (own < 0).all()
