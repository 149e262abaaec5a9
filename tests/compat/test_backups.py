"""One version can update a backup that the other has made, even after either has opened it."""

import pytest
from workloads import sample


@pytest.mark.parametrize("role", ["exclusive", "shared", "reader"])
@pytest.mark.parametrize("opener", [0, 1], ids=["opened by first", "opened by second"])
def test_a_backup_that_was_only_opened_is_updated(
    versions, path, check_with_both_versions, opener, role
):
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
    check_with_both_versions(expected, copy)
