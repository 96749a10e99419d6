"""Reservations against one budget, as several threads and processes make them."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from nearfar_engine import MemoryBudgetError
from nearfar_server.catalog.collection.columns import slices_of
from nearfar_server.errors import MemoryBusyError
from nearfar_server.memory import (
    JOB,
    REQUEST,
    UNDER_LOCK,
    Accountant,
    Growth,
    Ledger,
    Reservation,
    reserve,
    rewriting,
    temporarily,
)
from tests.processes import eventually

MIB = 1 << 20
BUDGET = 1000 * MIB


class Holder:
    """Something that a weak reference can follow."""


def test_a_reservation_is_held_until_its_work_ends():
    memory = Accountant(BUDGET)
    with Reservation.of(memory, REQUEST):
        reserve(350 * MIB, "the first")
        with temporarily():
            reserve(300 * MIB, "a part")
            assert memory.reserved == 650 * MIB
        with Reservation.of(memory, UNDER_LOCK), pytest.raises(MemoryBusyError, match="the second"):
            reserve(600 * MIB, "the second")
        assert memory.reserved == 350 * MIB
    assert memory.reserved == 0


def test_what_can_never_fit_is_refused_without_a_wait():
    memory = Accountant(BUDGET)
    memory.record(400 * MIB, 0)
    with Reservation.of(memory, JOB), pytest.raises(MemoryBudgetError, match=r"601 MiB.* 370 MiB"):
        reserve(601 * MIB, "this join")


def test_work_waits_for_that_of_another_process():
    ledger = Ledger._make([0, 0] for _ in Ledger._fields)
    owner, worker = (Accountant(BUDGET, ledger, own) for own in (0, 1))
    waiting = Reservation.of(worker, REQUEST)
    with ThreadPoolExecutor(1) as thread:
        with Reservation.of(owner, REQUEST):
            reserve(600 * MIB, "the first")
            granted = thread.submit(waiting.add, 600 * MIB, "the second")
            eventually(lambda: owner.is_short)
            assert not granted.done()
        granted.result()
    assert owner.reserved == 600 * MIB


@pytest.mark.parametrize(
    ("earlier", "later", "winner"),
    [(REQUEST, REQUEST, 0), (JOB, JOB, 0), (JOB, REQUEST, 0), (REQUEST, JOB, 1)],
)
def test_of_two_that_wait_for_each_other_one_gives_way(earlier, later, winner):
    memory, both_hold = Accountant(BUDGET), threading.Barrier(2)

    def grow(position, terms):
        with Reservation.of(memory, terms._replace(patience=3600)):
            reserve(300 * MIB, "the start")
            both_hold.wait()
            eventually(lambda: not position or memory.held_by_waiting(earlier.is_job))
            reserve(300 * MIB, "the rest")

    with ThreadPoolExecutor(2) as threads:
        errors = [threads.submit(grow, *one) for one in enumerate([earlier, later])]
        errors = [one.exception(60) for one in errors]
    assert (errors[winner], type(errors[1 - winner])) == (None, MemoryBusyError)


def test_a_full_server_has_room_for_requests_and_for_one_rewrite():
    memory = Accountant(BUDGET)
    memory.record(BUDGET, 0)
    with Reservation.of(memory, UNDER_LOCK):
        reserve(100 * MIB, "a large query")
        with Reservation.of(memory, UNDER_LOCK):
            reserve(100_000, "a small query")
        with rewriting(memory):
            reserve(500 * MIB, "a segment")
            assert not memory.take_overdraft()
    assert (memory.reserved, memory.take_overdraft()) == (0, True)


def test_room_that_is_promised_to_one_write_is_not_given_to_another():
    memory = Accountant(BUDGET)
    memory.record(500 * MIB, 400 * MIB)  # Dead rows do not count against new ones.
    with Growth(memory) as first:
        first.add(300 * MIB, "the first", "")
        with Growth(memory) as second, pytest.raises(MemoryBusyError):
            second.add(300 * MIB, "the second", "")
        with Growth(memory) as third, pytest.raises(MemoryBudgetError, match="leaves 200 MiB"):
            third.add(501 * MIB, "the third", "")
    assert memory.room_for_data == 500 * MIB


def test_old_data_counts_for_as_long_as_it_is_read():
    memory, holder = Accountant(BUDGET), Holder()
    memory.count_while_alive(holder, 7 * MIB)
    memory.tidy()
    assert memory.reserved == 7 * MIB
    del holder
    memory.tidy()
    assert memory.reserved == 0


@pytest.mark.parametrize("seed", range(20))
def test_rows_are_cut_into_the_longest_runs_that_fit(seed):
    sizes = np.random.default_rng(seed).integers(0, 14, seed * 3)
    runs = slices_of(sizes, 10)
    assert [row for run in runs for row in range(run.start, run.stop)] == list(range(len(sizes)))
    for run in runs:
        assert sizes[run].sum() <= 10 or run.stop - run.start == 1
        assert run.stop == len(sizes) or sizes[run.start : run.stop + 1].sum() > 10
