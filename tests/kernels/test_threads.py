"""Tasks that take turns at the interpreter."""

import threading

import pytest

from bnbcp_ppl.kernels.support import threads


def test_small_tasks_take_turns_but_meet_in_their_long_loops():
    inside, meeting = [], threading.Barrier(2, timeout=60)

    def task(number):
        with threads.long_loop(), threads.long_loop():
            meeting.wait()
        inside.append(number)
        threading.Event().wait(0.02)  # the other could go on now, but for the turn
        return inside[-1]

    with threads.limit(2):
        assert threads.each(task, range(2), array_size=10) == [0, 1]


def test_an_error_in_a_long_loop_leaves_the_turn_to_the_others():
    ended = threading.Event()

    def task(number):
        with threads.long_loop():
            1 / number
        ended.set()

    with threads.limit(2), pytest.raises(ZeroDivisionError):
        threads.each(task, range(2), array_size=10)
    assert ended.wait(60)
