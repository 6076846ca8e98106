import pytest
import schemathesis
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import response_schema_conformance

from tests.helpers import droop_bundle

LIVE = {"bus": "740", "der": "pv740", "ders": ["pv740"], "count": 3, "mode": "paused"}


@pytest.mark.parametrize("examples", [12, pytest.param(150, marks=pytest.mark.long)])
def test_schemathesis_finds_no_server_error(rig, study, examples):
    grid = rig.serve(study, models=droop_bundle(study))
    operations = [
        found.ok()
        for found in schemathesis.openapi.from_url(f"{rig.url}/openapi.json").get_all_operations()
    ]
    assert len(operations) > 25
    for operation in operations:
        cases = st.one_of([operation.as_strategy(mode) for mode in schemathesis.GenerationMode])

        @settings(
            max_examples=examples,
            deadline=None,
            database=None,
            derandomize=True,
            suppress_health_check=list(HealthCheck),
        )
        @given(cases, st.booleans())
        def check(case, live):
            """Random names are all refused at the door, so half the cases get real ones."""
            if isinstance(case.body, dict):
                keys = (
                    LIVE.keys()
                    if live
                    else {"count"}
                    if isinstance(case.body.get("count"), int)
                    else set()
                )
                case.body |= {key: LIVE[key] for key in keys & case.body.keys()}
            if live and "/runs/" in case.path:
                case.path_parameters["id"] = 1
            case.call_and_validate(checks=[not_a_server_error, response_schema_conformance])

        check()
    grid.set_clock("paused")
    assert grid.state().round + 5 == grid.run_rounds(5).round
