import itertools
import random
import time

from prometheus_client.parser import text_string_to_metric_families

import hashkv
from conftest import WEED, send_signed, wait_until


def restored(site, *flags):
    run = site.run("restore", site.target, "restored", "--timeout=1s", *flags)
    assert run.returncode == 0, run.stderr
    with hashkv.open(site.folder / "restored", read_only=True) as db:
        return dict(db)


def test_a_store_goes_through_a_bucket_that_keeps_failing(site):
    faults = itertools.cycle([None, 500, None, None, "lose answer", None, 503, None, "cut short"])
    stalls = iter(["stall"])
    site.proxy.fault = lambda request: next(stalls, None) or next(faults)
    with hashkv.open(site.folder / "s") as db:
        db["large"] = random.Random(1).randbytes(9 << 20)
        db["a"] = "1"
        db.sync()
        _, messages = site.start("replicate", "s", site.target, "--timeout=1s")
        wait_until(lambda: "has a whole copy" in messages())
        earlier, moment = dict(db), time.time()
        time.sleep(0.05)
        # With two entries after the base, their listing has a second page.
        for key in ["b", "c"]:
            db[key] = "2"
            db.sync()
            site.wait_for_no_lag("s")
        assert restored(site) == dict(db)
        site.proxy.fault = lambda request: None
        assert restored(site, f"--at=@{moment}") == earlier
    assert any("partNumber=2" in request for request in site.proxy.requests)
    assert WEED or any("continuation-token" in request for request in site.proxy.requests)


def test_an_outage_is_reported_and_a_standby_catches_up_after_it(site):
    with hashkv.open(site.folder / "s", sync="always") as db:
        _, messages = site.start("replicate", "s", site.target)
        site.wait_for_no_lag("s")
        _, follower_messages = site.start("restore", site.target, "standby", "--follow")
        wait_until(lambda: "is following" in follower_messages())
        site.proxy.fault = lambda request: 403 if request.command == "PUT" else None
        db["during"] = "the outage"
        wait_until(lambda: "status 403: Injected; trying again" in messages())
        text = site.run("replica", site.target, "--store=s", "--format=prometheus").stdout
        metrics = {it.name: it.samples[0].value for it in text_string_to_metric_families(text)}
        assert metrics["hashkv_replica_lag_seconds"] > 0
        assert abs(metrics["hashkv_replica_earliest_timestamp_seconds"] - time.time()) < 600

        site.proxy.fault = lambda request: None
        with hashkv.open(site.folder / "standby", read_only=True) as standby:
            wait_until(lambda: "during" in standby)
    assert "X-Amz" not in messages()


def test_an_idle_store_makes_no_requests_and_old_objects_go(site):
    with hashkv.open(site.folder / "s", sync="always") as db:
        _, messages = site.start("replicate", "s", site.target, "--keep=1h")
        site.wait_for_no_lag("s")
        wait_until(lambda: "has a whole copy" in messages())
        time.sleep(0.5)
        site.proxy.requests.clear()
        time.sleep(0.5)
        db["key"] = "value"
        wait_until(lambda: any(request.startswith("PUT") for request in site.proxy.requests))
        assert [request.split()[0] for request in site.proxy.requests] == ["GET", "PUT"]

        # A second replicator of the same store is harmless.
        site.start("replicate", "s", site.target, "--keep=1ms")

        def has_removed_a_piece():
            db["key"] = str(time.time())
            db.compact()
            return any(it.startswith("DELETE") and "/log/" in it for it in site.proxy.requests)

        wait_until(has_removed_a_piece)
        site.wait_for_no_lag("s")
        assert restored(site) == dict(db)


def test_the_replicator_of_a_replaced_history_stops(site):
    with hashkv.open(site.folder / "s", sync="always") as db:
        db.backup(site.folder / "copy")
        db["only in"] = "the first"
        first, first_messages = site.start("replicate", "s", site.target)
        site.wait_for_no_lag("s")
        site.run("put", "copy", "only in", "the second")
        _, messages = site.start("replicate", "copy", site.target)
        wait_until(lambda: "has a whole copy" in messages())
        db["later"] = "write"
        assert first.wait(60) == 2
    assert "has been taken over" in first_messages()
    assert restored(site) == {b"only in": b"the second"}


def test_mistakes_in_the_setup_are_named(site):
    def failure(*arguments):
        run = site.run(*arguments)
        assert run.returncode == 2
        return run.stderr

    site.run("put", "s", "key", "value")
    assert "NoSuchBucket" in failure("restore", "s3://no-such-bucket/x", "new")
    assert "there is no replica" in failure("restore", site.target, "new")
    site.proxy.fault = lambda request: 403
    assert "status 403" in failure("replicate", "s", site.target)
    site.proxy.fault = lambda request: "ignore condition"
    assert "ignores If-None-Match" in failure("replicate", "s", site.target)

    site.proxy.fault = lambda request: None
    site.start("replicate", "s", site.target)
    site.wait_for_no_lag("s")
    send_signed(site.proxy.upstream, "DELETE", f"{site.path}/log/000000000/000000000001")
    missing = f'"{site.target}/log/000000000/000000000001" is missing'
    assert missing in failure("restore", site.target, "new")


def test_the_metadata_service_is_asked_only_under_its_flag(site):
    site.environment["AWS_ACCESS_KEY_ID"] = ""
    assert "a bucket needs keys" in site.run("replica", site.target).stderr
    assert site.proxy.requests == []
    site.run("replica", site.target, "--instance-credentials")
    assert "X-Amz-Credential=from-role" in site.proxy.requests[-1]
    assert "X-Amz-Security-Token=temporary" in site.proxy.requests[-1]
