"""Usage: conformance.py DJANGO_TESTS FOLDER. Runs Django's own tests of a cache backend on ours."""

import sys
import unittest

import django
from django.conf import settings
from django.test import RequestFactory, TestCase, override_settings
from django.test.runner import DiscoverRunner

if __name__ == "__main__":
    _, django_tests, folder = sys.argv
    sys.path.insert(0, django_tests)
    settings.configure(
        INSTALLED_APPS=["cache"],
        DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3"}},
        SECRET_KEY="for tests",
        USE_TZ=False,
    )
    django.setup()
    from cache.tests import BaseCacheTests, caches_setting_for_tests

    @override_settings(
        CACHES=caches_setting_for_tests(BACKEND="hashkv.django.HashKVCache", LOCATION=folder)
    )
    class HashKVCacheTests(BaseCacheTests, TestCase):
        factory = RequestFactory()

    runner = DiscoverRunner(verbosity=0)
    runner.setup_test_environment()
    runner.setup_databases()
    result = runner.run_suite(unittest.defaultTestLoader.loadTestsFromTestCase(HashKVCacheTests))
    print(result.testsRun, len(result.skipped))
    sys.exit(not result.wasSuccessful())
