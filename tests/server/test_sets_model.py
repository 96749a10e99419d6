"""Events and all other writes to sets, through builds, restarts and expiry, against plain lists."""

import math
import tempfile
from contextlib import ExitStack
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from nearfar_engine import Task
from nearfar_engine.sets import rule_of
from nearfar_server.catalog.attributes.changes import Change, Changes
from nearfar_server.catalog.attributes.deletions import delete_by_id, delete_where
from nearfar_server.catalog.attributes.selection import Selection
from nearfar_server.catalog.attributes.updates import update_by_id
from nearfar_server.catalog.browsing import get_items, list_items
from nearfar_server.catalog.collection import merging
from nearfar_server.catalog.collection.building import build
from nearfar_server.catalog.collection.checkpoints import shorten_log
from nearfar_server.catalog.collection.erasure import erase
from nearfar_server.catalog.collection.upserts import upsert
from nearfar_server.catalog.resources.sets import collection, folding
from nearfar_server.catalog.resources.sets.collection import (
    RetentionConfig,
    SetCollection,
    SetsConfig,
)
from nearfar_server.catalog.resources.sets.events import add_tokens, remove_tokens
from nearfar_server.catalog.set_searching import SetSearch
from nearfar_server.errors import DiskFullError
from nearfar_server.settings import Settings
from nearfar_server.storage import Store
from tests import brute_events
from tests.effort import rounds
from tests.replicas import as_build, first_hits, replicated
from tests.server.test_model import as_json

pytestmark = pytest.mark.random_rounds
seeds, sizes = st.integers(0, 2**32), st.sampled_from([1, 4, 40, 200])
limits = st.fixed_dictionaries(
    {"max_tokens": st.sampled_from([None, 2, 5]), "max_age": st.sampled_from([None, "12s"])}
)
IDS, TOKENS, LIMITS = 60, 9, Settings()


class SetsModel(RuleBasedStateMachine):
    """`items` has each set's id, history and attributes. The collection's clock is the model's."""

    @initialize(limits=limits)
    def create(self, limits):
        self.folder, self.items, self.limits = tempfile.TemporaryDirectory(), {}, limits
        self.now, self.steps_unread, self.patches = 100.0, 0, ExitStack()
        clock = SimpleNamespace(time=lambda: self.now, monotonic=lambda: self.now)
        self.patches.enter_context(patch.object(collection, "time", clock))
        self.patches.enter_context(patch.object(folding, "_MOST_AT_ONCE", 8000))
        self.patches.enter_context(patch.multiple(merging, _TINY_ROWS=8, _SMALL_ROWS=30))
        self.open()
        self.catalog.put(SetCollection, "model", SetsConfig(**limits))

    def open(self):
        self.opened = ExitStack()
        self.catalog, self.replica = self.opened.enter_context(replicated(self.folder.name))

    def teardown(self):
        if hasattr(self, "catalog"):
            self.opened.close()
            self.patches.close()
            self.folder.cleanup()

    @property
    def sets(self):
        return self.catalog.get(SetCollection, "model")

    @property
    def most(self):
        return self.limits["max_tokens"] or math.inf

    def retain(self):
        expiry = self.now - 12 if self.limits["max_age"] else -math.inf
        for item in self.items.values():
            item.history = brute_events.retained(item.history, self.most, expiry)

    def events(self, seed, size):
        """An id or a token comes as a number or as a text."""
        rng = np.random.default_rng(seed)
        ids, tokens = (
            [n if rng.random() < 0.7 else str(n) for n in rng.integers(end, size=size).tolist()]
            for end in (rng.choice([3, IDS]), TOKENS)
        )
        return ids, tokens, (self.now - rng.integers(15, size=size)).tolist()

    @rule(seed=seeds, size=sizes)
    def add(self, seed, size):
        ids, tokens, times = self.events(seed, size)
        events = list(zip(ids, tokens, times, strict=True))
        for key, token, time in brute_events.newest_of(events, self.most):
            item = self.items.setdefault(str(key), SimpleNamespace(id=key, history=[], given={}))
            item.history = brute_events.after_event(item.history, token, time, self.most)
        self.retain()
        assert add_tokens(self.sets, ids, tokens, times).result() == {"count": len(self.items)}

    @rule(seed=seeds, size=sizes)
    def remove(self, seed, size):
        ids, tokens, _ = self.events(seed, size)
        for key, token in zip(ids, tokens, strict=True):
            if item := self.items.get(str(key)):
                item.history = brute_events.after_event(item.history, token, None)
        assert remove_tokens(self.sets, ids, tokens).result() == {"count": len(self.items)}

    @rule(seed=seeds, deletes=st.booleans())
    def fail_to_commit(self, seed, deletes):
        ids, tokens, times = self.events(seed, 9)
        with patch.object(Store, "_finish_deletions", side_effect=DiskFullError):
            assert isinstance(add_tokens(self.sets, ids, tokens, times).exception(), DiskFullError)
            if deletes:
                delete_by_id(self.sets, ids).exception()

    @rule(seed=seeds, size=st.sampled_from([1, 20]))
    def upsert(self, seed, size):
        rng, (ids, *_) = np.random.default_rng(seed), self.events(seed, size)
        lists = [rng.permutation(TOKENS)[: rng.integers(7)].tolist() for _ in ids]
        given = [[{"shop": 1}, {"shop": 2}, None][rng.integers(3)] for _ in ids]
        for key, tokens, own in zip(ids, lists, given, strict=True):
            old, history = self.items.get(str(key)), [(token, self.now) for token in tokens]
            kept = own or (old.given if old else {})
            self.items[str(key)] = SimpleNamespace(id=key, history=history, given=kept)
        self.retain()
        assert upsert(self.sets, self.sets.columns_of(ids, lists, "sets", given)) == len(self.items)

    @rule(seed=seeds, size=st.sampled_from([1, 40]))
    def increment(self, seed, size):
        ids, *_ = self.events(seed, size)
        for item in filter(None, map(self.items.get, map(str, ids))):
            item.given = item.given | {"visits": item.given.get("visits", 0) + 1}
        reply = update_by_id(self.sets, ids, Changes(Change({}, increment={"visits": 1}))).result()
        assert reply["missing"] == [key for key in ids if str(key) not in self.items]

    @rule(seed=seeds, size=st.sampled_from([1, 20]))
    def delete(self, seed, size):
        ids, *_ = self.events(seed, size)
        deleted = sum(bool(self.items.pop(str(key), None)) for key in ids)
        assert delete_by_id(self.sets, ids).result() == {"deleted": deleted}

    @rule()
    def delete_those_without_a_shop(self):
        if kept := {key: item for key, item in self.items.items() if "shop" in item.given}:
            reply = delete_where(self.sets, Selection(LIMITS, {"shop": {"exists": False}})).result()
            assert reply == {"deleted": len(self.items) - len(kept)}
            self.items = kept

    @rule(seconds=st.sampled_from([1, 6]))
    def let_time_pass(self, seconds):
        self.now += seconds
        self.retain()

    @rule(seed=seeds, job=st.sampled_from([SetCollection.fold, build, erase]), busy=st.booleans())
    def work_in_the_background(self, seed, job, busy):
        """Writes come between the steps of the job, and while a fold is being staged."""
        writes = [self.add, self.remove, self.increment, self.add, self.delete, self.add] * busy
        stage = folding.staged

        def write_meanwhile(*_share):
            if writes:
                writes.pop()(seed + len(writes), 12)

        with patch.object(folding, "staged", lambda *given: (write_meanwhile(), stage(*given))[1]):
            as_build(self.sets, job, Task(advance=write_meanwhile))

    @rule()
    def shorten_log(self):
        as_build(self.sets, shorten_log)

    @rule(limits=limits)
    def change_the_limits(self, limits):
        (job := self.catalog.start_build(self.sets, RetentionConfig(**limits))).ended.result()
        assert (job.state, job.error) == ("done", None)
        self.limits = limits
        self.retain()

    @rule()
    def restart(self):
        self.opened.close()
        self.open()

    @rule(steps=st.integers(2, 5))
    def send_no_queries(self, steps):
        self.steps_unread = steps

    @invariant()
    def answers_agree(self):
        self.steps_unread -= 1
        if self.steps_unread < 0:
            self.replica.follow()
            for sets in (self.sets, self.replica.get(SetCollection, "model")):
                self.check(sets)

    def check(self, sets):
        items = [self.items[key] for key in sorted(self.items, key=int)]
        tokens, times = ([[entry[n] for entry in one.history] for one in items] for n in (0, 1))
        assert sets.describe()["count"] == len(items)
        assert [sets.history(item.id)[0] for item in items] == tokens
        assert as_json(get_items(sets, [item.id for item in items[::2]]))["sets"] == tokens[::2]
        page = list_items(sets, Selection(LIMITS), IDS, None, True, with_times=True)
        assert [own.tolist() for own in page.pop("times")] == times
        page = as_json(page)
        assert (page["ids"], page["sets"]) == ([item.id for item in items], tokens)
        assert page["attributes"] == [item.given for item in items]

        search = SetSearch(sets, [[1, 2, 3]], "set", Selection(LIMITS))
        hits = first_hits(search.results(rule_of("containment", None, 1), IDS, False))
        shared = [len({*map(int, own)} & {1, 2, 3}) for own in tokens]
        expected = {item.id: n for item, n in zip(items, shared, strict=True) if n}
        assert {hit["id"]: round(3 * hit["similarity"]) for hit in hits} == expected


TestSetsModel = SetsModel.TestCase
TestSetsModel.settings = settings(max_examples=rounds(20, 150), stateful_step_count=25)
