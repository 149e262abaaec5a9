"""Random calls on a store and on a dict must agree. A failure prints the calls that led to it."""

import shutil
import tempfile

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import hashkv

KEYS = st.sampled_from([b"", b"a", b"ab", b"b", b"\xff"]) | st.binary(max_size=3)
VALUES = st.sampled_from([b"", b"1", b"long" * 500, b"blob" * 2000]) | st.binary(max_size=20)


class StoreAgainstDict(RuleBasedStateMachine):
    """`mapping` is the store, or the open transaction if there is one."""

    db = None

    @initialize(mmap=st.booleans())
    def create(self, mmap):
        self.folder = tempfile.mkdtemp()
        self.options = {"mmap": mmap, "segment_size": "4KiB", "blob_threshold": "4KiB"}
        self.db = self.mapping = hashkv.open(self.folder, **self.options)
        self.committed = self.model = {}
        self.snapshots = []
        self.views = []

    def teardown(self):
        if self.db is not None:
            self.db.close()
            shutil.rmtree(self.folder)

    @rule(key=KEYS, value=VALUES)
    def put(self, key, value):
        self.mapping[key] = self.model[key] = value

    @rule(pairs=st.lists(st.tuples(KEYS, VALUES), max_size=5))
    def put_many(self, pairs):
        self.mapping.put_many(pairs)
        self.model.update(pairs)

    @rule(key=KEYS)
    def delete(self, key):
        assert self.mapping.delete(key) == (self.model.pop(key, None) is not None)

    @rule(key=KEYS)
    def pop(self, key):
        assert self.mapping.pop(key, None) == self.model.pop(key, None)

    @precondition(lambda self: self.model)
    @rule()
    def popitem(self):
        key, value = self.mapping.popitem()
        assert self.model.pop(key) == value

    @rule(key=KEYS, value=VALUES)
    def setdefault(self, key, value):
        assert self.mapping.setdefault(key, value) == self.model.setdefault(key, value)

    @rule(key=KEYS, expected=st.none() | VALUES, new=st.none() | VALUES)
    def compare_and_swap(self, key, expected, new):
        matches = self.model.get(key) == expected
        assert self.mapping.compare_and_swap(key, expected, new) == matches
        if matches and new is None:
            self.model.pop(key, None)
        elif matches:
            self.model[key] = new

    @rule()
    def clear(self):
        self.mapping.clear()
        self.model.clear()

    @rule(keys=st.lists(KEYS, max_size=5))
    def look_up(self, keys):
        assert self.mapping.get_many(keys) == [self.model.get(key) for key in keys]
        assert [key in self.mapping for key in keys] == [key in self.model for key in keys]
        self.views += [
            (self.mapping.get_pinned(key), self.model[key]) for key in self.model.keys() & keys
        ]

    @rule(prefix=KEYS, start=KEYS, end=st.none() | KEYS, reverse=st.booleans())
    def scan(self, prefix, start, end, reverse):
        expected = [
            (key, value)
            for key, value in sorted(self.model.items(), reverse=reverse)
            if key.startswith(prefix) and start <= key and (end is None or key < end)
        ]
        assert list(self.mapping.scan(prefix, start=start, end=end, reverse=reverse)) == expected

    @rule(commit=st.booleans())
    def begin_or_end_a_transaction(self, commit):
        if self.mapping is self.db:
            self.mapping, self.model = self.db.transaction(), dict(self.committed)
        elif commit:
            self.mapping.commit()
            self.mapping, self.committed = self.db, self.model
        else:
            self.mapping.rollback()
            self.mapping, self.model = self.db, self.committed

    @rule()
    def snapshot(self):
        self.snapshots.append((self.db.snapshot(), dict(self.committed)))

    @rule()
    def compact(self):
        self.db.compact()

    @rule()
    def reopen(self):
        self.db.close()
        self.db = self.mapping = hashkv.open(self.folder, **self.options)
        self.model = self.committed
        self.snapshots.clear()

    @invariant()
    def everything_agrees(self):
        for mapping, model in (
            (self.mapping, self.model),
            (self.db, self.committed),
            *self.snapshots,
        ):
            assert sorted(mapping.items()) == sorted(model.items())
            assert (dict(mapping), len(mapping)) == (model, len(model))
        assert all(view == value for view, value in self.views)


TestStoreAgainstDict = StoreAgainstDict.TestCase
TestStoreAgainstDict.settings = settings(
    max_examples=50,
    derandomize=True,
    deadline=None,
    print_blob=True,
    suppress_health_check=[HealthCheck.too_slow],
)
