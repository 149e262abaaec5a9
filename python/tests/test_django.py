"""The Django cache backend: Django's own tests, a real server, and further cases."""

import asyncio
import http.client
import json
import os
import signal
import socket
import stat
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from django.core.cache import CacheHandler
from django.core.exceptions import ImproperlyConfigured

import hashkv
import hashkv.django
from hashkv.django import HashKVCache

SITE = Path(__file__).parent / "django_site"


@pytest.fixture(autouse=True)
def close_stores():
    yield
    while hashkv.django._stores:
        hashkv.django._stores.popitem()[1].close()


@pytest.fixture
def cache(path):
    return HashKVCache(path, {})


@pytest.mark.skipif("DJANGO_TESTS" not in os.environ, reason="`make test-python` fetches them")
def test_djangos_own_tests_pass(path):
    command = [sys.executable, SITE / "conformance.py", os.environ["DJANGO_TESTS"], path]
    ran, skipped = map(int, subprocess.check_output(command).split())
    assert ran > 50
    assert skipped == 0


@pytest.mark.parametrize("flags", [[], ["--preload"]], ids=["plain", "preload"])
def test_four_gunicorn_workers_share_the_cache_and_one_is_killed(cache, path, tmp_path, flags):
    def get(url):
        connection = http.client.HTTPConnection(*listener.getsockname(), timeout=60)
        try:
            connection.request("GET", url)
            response = connection.getresponse()
            assert response.status == 200
            return json.load(response)
        except (ConnectionError, http.client.IncompleteRead, json.JSONDecodeError):
            return None
        finally:
            connection.close()

    def visit(number):
        answer = get(f"/visit/{number // 4}")
        if number == 300:
            os.kill(answer["worker"], signal.SIGKILL)
        return answer | {"ticket": number // 4} if answer else None

    with socket.create_server(("127.0.0.1", 0)) as listener:
        bind = f"--bind=fd://{listener.fileno()}"
        server = subprocess.Popen(
            [
                sys.executable,
                "-m",
                "gunicorn",
                "--workers=4",
                bind,
                "--no-control-socket",
                *flags,
                "shop",
            ],
            cwd=SITE,
            env=os.environ | {"CACHE": str(path)},
            pass_fds=[listener.fileno()],
        )
        try:
            assert get("/page") == {"rendering": 1}
            answers, workers = [], set()
            with ThreadPoolExecutor(8) as pool:
                # The fifth worker is the one that replaces the killed one.
                while len(workers) < 5:
                    answers += pool.map(visit, range(len(answers), len(answers) + 200))
                    workers = {answer["worker"] for answer in answers if answer}
                assert list(pool.map(get, ["/page"] * 20)) == [{"rendering": 1}] * 20
        finally:
            server.terminate()
            server.wait()

    # Only the request that the killed worker was serving may have an unknown outcome.
    served = [answer for answer in answers if answer]
    assert len(answers) - len(served) <= 1
    assert len({answer["number"] for answer in served}) == len(served)
    assert len(served) <= cache.get("visits") <= len(answers)
    won = [answer["ticket"] for answer in served if answer["won"]]
    assert len(won) == len(set(won)) >= len(answers) // 4 - (len(answers) - len(served))
    assert hashkv.verify(path).is_sound


def test_the_sample_settings_in_the_manual_work(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    manual = (Path(__file__).parents[2] / "docs" / "python.md").read_text(encoding="utf-8")
    sample = manual[manual.index(">>> CACHES") :].split("```")[0]
    exec("\n".join(line[4:] for line in sample.splitlines()), settings := {})
    cache = CacheHandler(settings["CACHES"])["default"]
    assert cache.get_or_set("greeting", "hello") == "hello"
    assert cache.store.options["max_size"] == "256MiB"


def test_backends_share_one_store_that_stays_open_after_a_request(cache, path):
    cache.set("key", "value")
    cache.close()
    assert HashKVCache(str(path), {"KEY_PREFIX": "other"}).store is cache.store
    assert cache.get("key") == "value"


@pytest.mark.parametrize(
    ("options", "folder", "files"), [({}, 0o700, 0o600), ({"file_mode": 0o660}, 0o770, 0o660)]
)
def test_the_files_are_private_unless_file_mode_is_set(path, options, folder, files):
    umask = os.umask(0)
    try:
        HashKVCache(path / "nested", {"OPTIONS": options}).set("key", "value")
    finally:
        os.umask(umask)
    assert stat.S_IMODE((path / "nested").stat().st_mode) == folder
    assert {stat.S_IMODE(file.stat().st_mode) for file in (path / "nested").iterdir()} == {files}


def test_the_error_for_a_bad_setting_names_it(path):
    with pytest.raises(ImproperlyConfigured, match="LOCATION"):
        HashKVCache("", {})
    with pytest.raises(hashkv.InvalidOptionError, match=r"size_limit.*max_size"):
        HashKVCache(path, {"OPTIONS": {"size_limit": 1 << 30}}).get("key")


def test_incr_keeps_the_timeout_that_set_or_touch_gave(cache):
    cache.set("n", 2**70, 1000)
    assert cache.incr("n") == 2**70 + 1
    assert 500 < cache.store.ttl(":1:n") < 1001
    for timeout, ttl in (None, None), (5000, pytest.approx(5000, abs=500)):
        cache.touch("n", timeout)
        cache.decr("n")
        assert cache.store.ttl(":1:n") == ttl
    cache.touch("n", 0.01)
    time.sleep(0.02)
    with pytest.raises(ValueError, match="not found"):
        cache.incr("n")
    assert "n" not in cache


def test_the_async_methods(cache):
    async def main():
        assert await cache.aset_many({"n": 0, "none": None}) == []
        assert sorted(await asyncio.gather(*(cache.aincr("n") for _ in range(50)))) == [
            *range(1, 51)
        ]
        assert sum(await asyncio.gather(*(cache.aadd("once", n) for n in range(50)))) == 1
        assert await cache.adecr("n", 8) == await cache.aget("n") == 42
        await cache.adelete_many(["n"])
        assert await cache.aget_many(["n", "none"]) == {"none": None}

    asyncio.run(main())


def test_the_cache_stays_within_max_size_and_keeps_hot_keys(path):
    cache = HashKVCache(path, {"OPTIONS": {"max_size": "4MiB"}})
    cache.set("hot", "value")
    for number in range(10_000):
        cache.set(f"cold{number}", bytes(1000))
        assert cache.get("hot") == "value"
    assert "cold0" not in cache
    assert cache.store.stats().disk_bytes < 1.1 * (4 << 20)


def test_setting_a_value_that_is_too_large_removes_the_old_value(path):
    cache, huge = HashKVCache(path, {"OPTIONS": {"max_size": "4MiB"}}), bytes(5 << 20)
    cache.set_many({"a": "old", "b": "old"})
    with pytest.raises(hashkv.TooLargeError):
        cache.set("a", huge)
    assert cache.set_many({"b": huge, "c": "new"}) == ["b"]
    assert cache.get_many("abc") == {"c": "new"}


def test_a_failed_set_leaves_no_stale_value(cache):
    cache.set_many({"first": "old", "second": "old", "third": "old"})
    with pytest.raises(AttributeError):
        cache.set_many({"first": "new", "second": Unpicklable(), "third": "new"})
    assert cache.get_many(["first", "second", "third"]) == {"first": "new"}


class Unpicklable:
    def __reduce__(self):
        raise AttributeError


@pytest.mark.parametrize(
    "use",
    [
        lambda cache: cache.get("page") is None,
        lambda cache: cache.get_many(["page", "other"]) == {"other": 1},
        lambda cache: not cache.has_key("page"),
        lambda cache: not cache.touch("page"),
        lambda cache: cache.add("page", "new"),
        lambda cache: cache.get_or_set("page", "new") == "new",
    ],
)
def test_a_damaged_entry_is_a_miss_and_is_logged(cache, path, caplog, use):
    cache.set_many({"page": "needle" * 10, "other": 1})
    [segment] = Path(path).glob("*.log")
    with segment.open("r+b") as file:
        file.seek(file.read().index(b"needle"))
        file.write(b"damage")
    assert use(cache)
    assert "cannot be read" in caplog.text


def test_an_entry_that_cannot_be_unpickled_is_a_miss(cache, caplog):
    cache.store.put(":1:page", b"cgone\nClass\n." + bytes(8))
    assert cache.get("page", "default") == "default"
    assert "No module named 'gone'" in caplog.text


def test_get_or_set_does_not_read_what_it_has_added(cache):
    assert cache.get_or_set("sync", lambda: 1) == asyncio.run(cache.aget_or_set("async", 1)) == 1
    assert cache.store.stats().hits == 0
    assert cache.get_or_set("sync", 2) == asyncio.run(cache.aget_or_set("async", 2)) == 1


@pytest.mark.filterwarnings("ignore::django.core.cache.CacheKeyWarning")
@pytest.mark.parametrize("key", ["k" * 70_000, "lone \ud800"], ids=["long", "surrogate"])
def test_any_key_and_any_timeout_work(cache, key):
    assert cache.get(key) is None
    cache.set(key, 1, timeout=sys.maxsize)
    assert (cache.incr(key), cache.get(key + "k"), cache.delete(key)) == (2, None, True)


@pytest.mark.parametrize(
    ("pattern", "deleted"),
    [
        ("user:*", {"user:1", "user:2", "user:10"}),
        ("user:?", {"user:1", "user:2"}),
        ("user:[2-9]", {"user:2"}),
        ("user:[^2]*", {"user:1", "user:10"}),
        ("*s*:*1", {"user:1", "posts:1"}),
        (r"a\*", {"a*"}),
        (r"a[\]ü]", {"a]", "aü"}),
        ("a[", {"a["}),
        ("a[]", set()),
        ("user", set()),
        ("*x" * 30 + "y", set()),
    ],
)
def test_delete_pattern_takes_the_globs_of_redis(cache, pattern, deleted):
    keys = {"user:1", "user:2", "user:10", "posts:1", "a*", "a[", "a]", "aü", "x" * 200}
    cache.set_many(dict.fromkeys(keys))
    assert cache.delete_pattern(pattern) == len(deleted)
    assert set(cache.get_many(keys)) == keys - deleted


@pytest.mark.parametrize(
    "function", [None, lambda key, prefix, version: f"[{version:d}]{key.upper()}?{prefix}"]
)
def test_delete_pattern_keeps_to_its_prefix_and_version(path, function):
    ours = HashKVCache(path, {"KEY_PREFIX": "a*", "KEY_FUNCTION": function})
    theirs = HashKVCache(path, {"KEY_PREFIX": "ab", "KEY_FUNCTION": function})
    ours.set("key", 1)
    ours.set("key", 2, version=2)
    theirs.set("key", 3)
    assert ours.delete_pattern("k*") == 1
    assert (ours.get("key"), ours.get("key", version=2), theirs.get("key")) == (None, 2, 3)
    assert asyncio.run(ours.adelete_pattern("*", version=2)) == 1
    assert ours.delete_pattern("*", prefix="ab") == 1
    assert not ours.store


def test_delete_pattern_refuses_hashed_keys(path):
    cache = HashKVCache(path, {"KEY_FUNCTION": lambda *parts: str(hash(parts))})
    with pytest.raises(ImproperlyConfigured, match="KEY_FUNCTION"):
        cache.delete_pattern("*")


@pytest.mark.filterwarnings("ignore::django.core.cache.CacheKeyWarning")
def test_delete_pattern_finds_a_key_that_was_cut(cache):
    cache.set("k" * 70_000 + "end", 1)
    assert (cache.delete_pattern("other*"), cache.delete_pattern("k" * 2000 + "*end")) == (0, 1)


def test_the_command_works_beside_a_live_site(cache, path):
    cache.set("key", "value")
    subprocess.run([sys.executable, "-m", "hashkv", "compact", path], check=True)
    assert cache.get("key") == "value"


def test_the_settings_replace_the_saved_options(path):
    for options in {"ordered": "true"}, {"max_size": "8MiB"}, {"max_size": "4MiB"}:
        with HashKVCache(path, {"OPTIONS": {"max_size": None} | options}).store as store:
            assert store.options.items() >= options.items()
            assert hashkv.configure(path) == {"shared": "true"} | options
    assert HashKVCache(path, {"OPTIONS": {"read_only": True}}).get("key") is None
    assert hashkv.configure(path)["max_size"] == "4MiB"


def test_the_cache_works_if_its_options_cannot_be_saved(path, monkeypatch, caplog):
    def fail(*arguments):
        raise hashkv.DiskFullError("the disk is full")

    hashkv.configure(path, shared=True, max_size="8MiB")
    monkeypatch.setattr(hashkv.django, "replace_saved_options", fail)
    cache = HashKVCache(path, {"OPTIONS": {"max_size": "4MiB"}})
    assert cache.get_or_set("key", "value") == "value"
    assert cache.store.options["max_size"] == "8MiB"
    assert "cannot be saved" in caplog.text
