"""An earlier release shares a cache until a key is evicted, and then reports a format error."""

import re

import pytest
from binding import StoreError
from workloads import sample

LIMIT = "max_size=1MiB"
FORMAT_ERROR = re.compile("format version 3|record type 9")

released_first = pytest.mark.parametrize("versions", ["released-current"], indirect=True)


def overflow():
    return {b"page %d" % number: bytes(1_000) for number in range(2_000)}


@released_first
def test_a_cache_that_has_evicted_nothing_is_not_refused(one, other, check_with_both_versions):
    expected = sample(b"cached")
    db = other.open("exclusive", LIMIT)
    db.put_each(expected)
    db.do("close")
    check_with_both_versions(expected)


@released_first
@pytest.mark.parametrize("how", ["close", "kill"])
def test_a_cache_that_has_evicted_is_refused(one, other, path, how):
    db = other.open("exclusive", LIMIT)
    db.put_each(overflow())
    if how == "close":
        db.do("close")
    else:
        db.peer.kill()
    for options in "", "shared=true", "read_only=true":
        with pytest.raises(StoreError, match=FORMAT_ERROR) as refusal:
            one.start().open(path, options)
        assert refusal.value.args[0] == "HASHKV_UNSUPPORTED_FORMAT"
