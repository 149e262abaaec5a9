"""Each test runs twice: with the release as `one` and today's library as `other`, and swapped."""

import os
import random
import re
from pathlib import Path

import pytest
from binding import StoreError
from peer import Peer

SMALL = "segment_size=64KiB,blob_threshold=16KiB"
ROLES = {"exclusive": "", "shared": "shared=true", "reader": "read_only=true"}


class Version:
    """Starts processes of one library on the test's store."""

    def __init__(self, name, path, peers):
        self.name, self.path, self.peers = name, path, peers

    def start(self):
        self.peers.append(Peer(Path(os.environ[f"HASHKV_{self.name.upper()}"]).absolute()))
        return self.peers[-1].process

    def open(self, role, options="", path=None):
        try:
            return self.start().open(path or self.path, f"{SMALL},{ROLES[role]},{options}")
        except StoreError as error:
            self.skip_if_version_is_refused(*error.args)
            raise

    def skip_if_version_is_refused(self, status, message):
        """Skips the test if the error says that the two versions are incompatible.

        The current version may only refuse a store that another process has open.
        """
        may_refuse = {"HASHKV_LOCKED"}
        if self.name == "released":
            may_refuse.add("HASHKV_UNSUPPORTED_FORMAT")
        # The path is taken out, since it holds the name of the test.
        words, paths = re.subn(r'"/[^"]*"', "PATH", message)
        if (
            status in may_refuse
            and paths
            and re.search("version|release|(newer|older) hashkv", words)
        ):
            pytest.skip(f"the {self.name} library refuses the other by name: {words}")

    def check(self, expected, path=None):
        """Checks that a new process finds the expected contents and no damage."""
        db = self.open("reader", path=path)
        assert db.contents() == expected
        assert db.peer.process.damage(path or self.path) == []
        db.do("close")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "store"


@pytest.fixture(params=["released-current", "current-released"])
def versions(request, path):
    peers = []
    yield [Version(name, path, peers) for name in request.param.split("-")]
    for peer in peers:
        peer.kill()


@pytest.fixture
def one(versions):
    return versions[0]


@pytest.fixture
def other(versions):
    return versions[1]


@pytest.fixture
def check_with_both_versions(versions):
    def check(expected, path=None):
        for version in sorted(versions, key=lambda version: version.name):
            version.check(expected, path)

    return check


@pytest.fixture(params=["exclusive-reader", "shared-reader", "shared-shared"])
def roles(request):
    """Each way in which a writer and another process can have a store open together."""
    return request.param.split("-")


@pytest.fixture
def rng():
    seed = int(os.environ.get("HASHKV_SEED", 1))
    print(f"HASHKV_SEED={seed}")
    return random.Random(seed)
