"""A WSGI application whose cache is made before gunicorn forks."""

import json
import os

import psycopg

from unstale import Cache, RedisFeed, row

cache = Cache(feed=RedisFeed(os.environ["REDIS_URL"], relay=True, max_lag=600))


def load():
    with psycopg.connect(os.environ["DATABASE_URL"]) as conn:
        return conn.execute("select version from item where id = 1").fetchone()[0]


def app(environ, start_response):
    environ["wsgi.input"].read()
    cache.sync(60)
    version = cache.get_or_load("1", load, tags=[row("item", 1)])
    body = json.dumps({"pid": os.getpid(), "version": version, "cached": "1" in cache}).encode()
    start_response("200 OK", [("Content-Length", str(len(body)))])
    return [body]
