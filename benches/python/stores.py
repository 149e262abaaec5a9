"""Each store under test, set up for speed at equal durability.

No store calls fsync, and each put is a commit of its own that survives a killed process. Each
method contains its own loop, so that the timing includes no wrapper calls.
"""

import os
import sqlite3
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path

import diskcache
import lmdb
import rocksdict
import sqlcipher3

import hashkv

Keys = Sequence[bytes]

CACHE_BYTES = 1 << 30
KEYS_PER_GET_MANY = 256


class Contender(ABC):
    """A store in an empty folder. `get` returns how many keys it did not find."""

    @abstractmethod
    def __init__(self, folder: Path) -> None: ...

    @abstractmethod
    def put(self, keys: Keys, value: bytes) -> None: ...

    def settle(self) -> None:  # noqa: B027 (most stores need nothing)
        """Get ready for reading. Not timed."""

    @abstractmethod
    def get(self, keys: Keys) -> int: ...

    @abstractmethod
    def close(self) -> None: ...


class Hashkv(Contender):
    def __init__(self, folder: Path) -> None:
        self.db = hashkv.open(folder, sync="never")

    def put(self, keys: Keys, value: bytes) -> None:
        put = self.db.put
        for key in keys:
            put(key, value)

    def get(self, keys: Keys) -> int:
        get, missing = self.db.get, 0
        for key in keys:
            if get(key) is None:
                missing += 1
        return missing

    def get_many(self, keys: Keys) -> int:
        get_many, missing = self.db.get_many, 0
        for start in range(0, len(keys), KEYS_PER_GET_MANY):
            for value in get_many(keys[start : start + KEYS_PER_GET_MANY]):
                if value is None:
                    missing += 1
        return missing

    def close(self) -> None:
        self.db.close()


class EncryptedHashkv(Hashkv):
    def __init__(self, folder: Path) -> None:
        self.db = hashkv.open(folder, sync="never", key=os.urandom(32))


class Lmdb(Contender):
    def __init__(self, folder: Path) -> None:
        self.env = lmdb.open(
            str(folder), map_size=16 << 30, sync=False, metasync=False, writemap=True
        )

    def put(self, keys: Keys, value: bytes) -> None:
        begin = self.env.begin
        for key in keys:
            transaction = begin(write=True)
            transaction.put(key, value)
            transaction.commit()

    def settle(self) -> None:
        self.reading = self.env.begin()

    def get(self, keys: Keys) -> int:
        get, missing = self.reading.get, 0
        for key in keys:
            if get(key) is None:
                missing += 1
        return missing

    def close(self) -> None:
        self.env.close()


class Rocksdict(Contender):
    def __init__(self, folder: Path) -> None:
        options = rocksdict.Options(raw_mode=True)
        options.optimize_for_point_lookup(CACHE_BYTES >> 20)
        options.set_compression_type(rocksdict.DBCompressionType.none())
        self.db = rocksdict.Rdict(str(folder), options)

    def put(self, keys: Keys, value: bytes) -> None:
        db = self.db
        for key in keys:
            db[key] = value

    def settle(self) -> None:
        self.db.flush()
        self.db.compact_range(None, None)

    def get(self, keys: Keys) -> int:
        db, missing = self.db, 0
        for key in keys:
            if db[key] is None:
                missing += 1
        return missing

    def close(self) -> None:
        self.db.close()


class Diskcache(Contender):
    def __init__(self, folder: Path) -> None:
        self.cache = diskcache.Cache(
            str(folder),
            eviction_policy="none",
            cull_limit=0,
            sqlite_synchronous=0,
            sqlite_mmap_size=CACHE_BYTES,
        )

    def put(self, keys: Keys, value: bytes) -> None:
        put = self.cache.set
        for key in keys:
            put(key, value)

    def get(self, keys: Keys) -> int:
        get, missing = self.cache.get, 0
        for key in keys:
            if get(key) is None:
                missing += 1
        return missing

    def close(self) -> None:
        self.cache.close()


class Sqlite(Contender):
    def __init__(self, folder: Path) -> None:
        self.db = self.connect(folder / "store.db")
        self.db.executescript(f"""
            PRAGMA locking_mode = EXCLUSIVE;
            PRAGMA journal_mode = WAL;
            PRAGMA synchronous = OFF;
            PRAGMA cache_size = -{CACHE_BYTES >> 10};
            CREATE TABLE store (key BLOB PRIMARY KEY, value BLOB) WITHOUT ROWID;
        """)

    def connect(self, file: Path) -> sqlite3.Connection:
        return sqlite3.connect(file, isolation_level=None)

    def put(self, keys: Keys, value: bytes) -> None:
        execute = self.db.cursor().execute
        for key in keys:
            execute("INSERT OR REPLACE INTO store VALUES (?, ?)", (key, value))

    def settle(self) -> None:
        self.db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        self.db.execute("BEGIN")

    def get(self, keys: Keys) -> int:
        execute, missing = self.db.cursor().execute, 0
        for key in keys:
            if execute("SELECT value FROM store WHERE key = ?", (key,)).fetchone() is None:
                missing += 1
        return missing

    def close(self) -> None:
        self.db.close()


class Sqlcipher(Sqlite):
    """SQLCipher with a raw key, and its default cipher and authentication.

    Its cache holds every page decrypted, so a warm read decrypts nothing.
    """

    PAGE_BYTES = 4096

    def connect(self, file: Path) -> sqlite3.Connection:
        db: sqlite3.Connection = sqlcipher3.connect(str(file), isolation_level=None)
        db.executescript(f"""
            PRAGMA key = "x'{os.urandom(32).hex()}'";
            PRAGMA cipher_page_size = {self.PAGE_BYTES};
            PRAGMA cipher_memory_security = OFF;
        """)
        if db.execute("PRAGMA cipher_version").fetchone() is None:
            raise RuntimeError("this build of sqlcipher3 does not encrypt")
        return db


class SqlcipherSmallPages(Sqlcipher):
    """Each commit encrypts whole pages, so smaller pages may make a put faster."""

    PAGE_BYTES = 1024


PEERS: dict[str, type[Contender]] = {
    "lmdb": Lmdb,
    "rocksdict": Rocksdict,
    "diskcache": Diskcache,
    "sqlite3": Sqlite,
}
