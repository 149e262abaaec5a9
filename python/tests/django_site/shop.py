"""A Django application for gunicorn, whose views use the cache."""

import os

from django.conf import settings
from django.core.cache import cache
from django.core.wsgi import get_wsgi_application
from django.http import JsonResponse
from django.urls import path
from django.views.decorators.cache import cache_page

settings.configure(
    ALLOWED_HOSTS=["127.0.0.1"],
    ROOT_URLCONF=__name__,
    CACHES={"default": {"BACKEND": "hashkv.django.HashKVCache", "LOCATION": os.environ["CACHE"]}},
)


def visit(request, ticket):
    won = cache.add(f"ticket:{ticket}", os.getpid(), None)
    return JsonResponse({"worker": os.getpid(), "won": won, "number": cache.incr("visits")})


@cache_page(3600)
def page(request):
    return JsonResponse({"rendering": cache.incr("renderings")})


urlpatterns = [path("visit/<int:ticket>", visit), path("page", page)]
application = get_wsgi_application()
# With --preload, the workers inherit the store that this opens.
for counter in "visits", "renderings":
    cache.add(counter, 0, None)
