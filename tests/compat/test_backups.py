"""A backup that one version has made, and either has opened, is a target for the other."""

import pytest
from workloads import sample


@pytest.mark.parametrize("role", ["exclusive", "shared", "reader"])
@pytest.mark.parametrize("opener", [0, 1], ids=["opened by first", "opened by second"])
def test_a_backup_that_was_only_opened_is_updated(versions, path, both_find, opener, role):
    one, other = versions
    copy = path.with_name("copy")
    writer = one.open("exclusive")
    writer.put_each(sample(b"at first"))
    writer.backup(copy)
    versions[opener].open(role, "auto_compact=false", copy).do("close")

    expected = sample(b"later")
    writer.put_each(expected)
    writer.do("compact")
    other.open("reader").backup(copy)
    both_find(expected, copy)
