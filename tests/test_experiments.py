"""The tools by which speed and special cases are judged."""

import numpy as np

from experiments import timing, tuning, tuning_newton


def test_ratios_are_taken_within_turns_whose_order_rotates():
    calls, load = [], iter([1, 1, 5, 5, 2, 2])

    def timer(name, cost):
        return lambda: calls.append(name) or cost * next(load)

    times = timing.in_turns([timer("a", 3), timer("b", 1)], 3)
    assert "".join(calls) == "abbaab"
    np.testing.assert_allclose(timing.ratio(*times), 3)


def test_each_special_case_is_switched_off_by_an_argument_that_exists():
    for function, argument, value, _ in [*tuning.CASES, *tuning_newton.CASES]:
        assert function.__kwdefaults__[argument] != value, argument
