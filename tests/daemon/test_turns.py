import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from cogmeter.daemon.turns import Turn, Turns
from support.processes import PATIENCE_S


@contextmanager
def taken(turns):
    turn = Turn(turns)
    turn.begin()
    turn.begin()  # The reader begins it, and the headset does too.
    try:
        yield
    finally:
        turn.end()


def test_turns_do_not_overlap():
    turns, events = Turns(longest_s=PATIENCE_S), []

    def work(number):
        with taken(turns):
            events.append(number)
            threading.Event().wait(0.001)  # Gives way to any thread that is allowed to run.
            events.append(number)

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(work, range(40)))
    assert events[::2] == events[1::2]
    assert sorted(events[::2]) == list(range(40))


def test_a_stuck_or_failing_turn_holds_up_nobody():
    turns = Turns()

    def work(number):
        with taken(turns):
            return 1 / number

    with ThreadPoolExecutor(4) as pool, taken(turns):
        failing, *others = (pool.submit(work, number) for number in range(3))
        assert [x.result(PATIENCE_S) for x in others] == [1, 0.5]
        assert isinstance(failing.exception(PATIENCE_S), ZeroDivisionError)


def test_turns_grow_only_while_each_one_before_is_slow():
    turns = Turns(longest_s=0.001)
    stuck = [Turn(turns) for _ in range(6)]
    for turn in stuck:
        turn.begin()
    assert [x.stretch for x in stuck] == [1, 2, 4, 8, 8, 8]
    stuck[-1].end()
    turns.longest_s = PATIENCE_S
    (after := Turn(turns)).begin()
    assert after.stretch == 1
