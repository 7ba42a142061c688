"""Budgets of work."""

from transcribe import clock


def test_a_budget_ends_its_own_block_and_no_other():
    reached = []
    with clock.metered(100) as outer:
        with clock.metered(10):
            for step in range(20):
                clock.spend(4)
                reached.append(step)
        with clock.metered():
            clock.spend(1000)
        reached.append("too far")
    assert reached == [0, 1] and outer.work == 1012
