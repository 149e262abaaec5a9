"""The Python side of ThreeLanguagesTest, which describes the commands."""

import sys

import hashkv

KEYS = 200
STEP_BYTES = 500
INCREMENTS = 1000


def pairs(writer):
    ramp = bytes(range(256)) * (KEYS * STEP_BYTES // 256 + 2)
    for number in range(KEYS):
        start = (ord(writer[0]) + number) % 256
        yield f"{writer}/é/{number}", ramp[start : start + number * STEP_BYTES]


with hashkv.open(sys.argv[1], shared=sys.argv[2] == "true") as db:
    for line in sys.stdin:
        command, name = line.split()
        if command == "write":
            for key, value in pairs(name):
                db[key] = value
            done = KEYS
        elif command == "check":
            done = sum(db[key] == value for key, value in pairs(name))
        else:
            for _ in range(INCREMENTS):
                db.increment(name, 1)
            done = INCREMENTS
        print(done, flush=True)
