"""The estimate of the time left."""

import time

from spinloop.cli.progress import _Stage


def test_the_later_steps_set_the_pace_unless_they_ended_in_a_burst(monkeypatch):
    monkeypatch.setattr(time, "monotonic", lambda: 70.0)
    assert str(_Stage(10, [0, 54, 59, 64, 69])) == "4 of 10 done, about 30 s left"
    assert str(_Stage(8, [0, 60, 60, 60, 60])) == "4 of 8 done, about 70 s left"
    assert str(_Stage(8, [0])) == "0 of 8 done"
