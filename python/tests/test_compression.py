import json

import pytest

import hashkv
from hashkv import dbm


def test_compact_compresses_or_decompresses_existing_values(tmp_path):
    orders = {
        b"%d" % n: json.dumps({"id": n, "status": "shipped", "items": ["tea", "cake"]}).encode()
        for n in range(5_000)
    }
    with hashkv.open(tmp_path) as db:
        db.update(orders)
    for compression, is_smaller in ("zstd", True), (None, False):
        with hashkv.open(tmp_path, compression=compression) as db:
            db.compact()
            assert (db.stats().compression_ratio > 2) == is_smaller
            assert db.options.get("compression") == compression
            assert dict(db.items()) == orders


def test_an_unknown_compression_method_error_lists_the_choices(tmp_path):
    with pytest.raises(hashkv.InvalidOptionError, match="zstd or off"):
        hashkv.open(tmp_path, compression="gzip")


def test_replacing_a_damaged_store_removes_its_dictionaries(tmp_path):
    with hashkv.open(tmp_path, compression="zstd") as db:
        db.update({str(n): f"order {n} was shipped by post to its owner" for n in range(5_000)})
        db.compact()
    assert any(tmp_path.glob("*.dict"))
    (tmp_path / "hashkv.manifest").write_bytes(b"damaged")
    dbm.open(tmp_path, "n").close()
    assert not any(tmp_path.glob("*.dict"))
