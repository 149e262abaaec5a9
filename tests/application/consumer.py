"""Usage: consumer.py STORE KEY_FILE SHAPE COPY COPY_KEY_FILE

Keeps a copy of the store from its change feed. It prints a line whenever it starts from a snapshot.
"""

import sys

from workload import SHAPES, contents, namespaces

import hashkv


def save(transaction, bookmark):
    transaction.namespace("consumer")["bookmark"] = bookmark


def copy_snapshot(db, shape, copy):
    print("starting from a snapshot", flush=True)
    with db.snapshot() as snapshot, copy.transaction() as transaction:
        for name in namespaces(shape):
            transaction.namespace(name).clear()
        for (name, key), value in contents(shape, snapshot).items():
            transaction.namespace(name).put(key, value)
        save(transaction, snapshot.bookmark())


def follow(db, copy):
    for commit in db.changes(copy.namespace("consumer")["bookmark"]):
        with copy.transaction() as transaction:
            for change in commit.changes:
                namespace = transaction.namespace(change.namespace)
                if change.kind == "put":
                    namespace.put(change.key, change.value)
                elif change.kind == "delete":
                    namespace.delete(change.key)
                else:
                    namespace.clear()
            save(transaction, commit.bookmark)


def main(store, key_file, shape, copy_folder, copy_key_file):
    db = hashkv.open(store, key_file=key_file, read_only=True)
    copy = hashkv.open(copy_folder, key_file=copy_key_file, ordered=True)
    has_bookmark = "bookmark" in copy.namespace("consumer")
    while True:
        if not has_bookmark:
            copy_snapshot(db, SHAPES[shape], copy)
        try:
            follow(db, copy)
        except hashkv.ChangesLostError as error:
            print(error, flush=True)
            has_bookmark = False


if __name__ == "__main__":
    main(*sys.argv[1:])
