"""Whatever the model and the policy, its SBML gives the same trajectory or is refused by name."""

import re

import pytest
from building import build
from generator import DAYS, draw, seeds
from sbml_oracle import assert_carried_over

import epiframe as ef

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@seeds(10)
def test_written_and_equal_or_refused_by_name(seed):
    built = build(draw(seed))
    try:
        assert_carried_over(built.model, DAYS, built.options["interventions"], also=["burden"])
    except ef.ModelError as error:
        assert re.match(r"\w+ '[^']+': .* cannot be written as SBML", str(error))
