"""CPython's own tests of the mapping protocol, as it runs them on its shelves."""

import shelve
import tempfile

import pytest

import hashkv

mapping_tests = pytest.importorskip("test.mapping_tests", reason="this interpreter ships no tests")


class TestShelf(mapping_tests.BasicTestMappingProtocol):
    type2test = shelve.Shelf

    def _reference(self):
        return {"word": "text", "number": 7, "pair": (1, 2)}

    def _empty_mapping(self):
        folder = self.enterContext(tempfile.TemporaryDirectory())
        return self.enterContext(shelve.Shelf(hashkv.dbm.open(folder, "c")))
