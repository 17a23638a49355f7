"""Whatever the model and the policy, its SBML gives the same trajectory or is refused by name."""

import re

import pytest
from building import build
from generator import DAYS, draw, seeds
from sbml_oracle import assert_carried_over

import epiframe as ef
from epiframe.storage import sbml

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@seeds(5)
def test_written_and_equal_or_refused_by_name(seed):
    """Whatever a refusal names is made plain, until the rest can be written."""
    built = build(draw(seed))
    model, rules = built.model, built.options["interventions"]
    for _ in range(12):
        try:
            sbml.write(model, rules)
            break
        except ef.ModelError as error:
            named = re.match(r"(\w+) '([^']+)': .* cannot be written", str(error))
        if named is None:  # then it must be that no run without a start can be made of it
            with pytest.raises(ef.ModelError):
                ef.simulate(model, 1, rules)
            return
        kind, name = named.groups()
        if kind == "Intervention":  # and those after it, which may ask if it is active
            rules = rules[: [rule.name for rule in rules].index(name)]
        elif kind == "Flow":
            flow = model.flows[name]
            plain = ef.Flow(
                flow.source, flow.target, **{"rate" if flow.source is not None else "total": 0.1}
            )
            model = model.replace(**{name: plain})
        else:
            model = model.replace(
                **{name: ef.Variable(0.1) if kind == "Variable" else "0.5 + 0 * t"}
            )
    assert_carried_over(model, DAYS, rules, also=["burden"])
