import pytest
from venom_fleet.fleet.cluster.task import measured_attempt
from venom_fleet.fleet.outcomes import Fault


def fail_from(cause):
    raise SystemError("returned a result with an exception set") from cause


def test_an_interrupt_in_compiled_code_is_no_fault_of_the_task():
    with pytest.raises(KeyboardInterrupt):
        measured_attempt(fail_from, KeyboardInterrupt())
    assert measured_attempt(fail_from, ValueError())[0].fault == Fault.SOFTWARE
