"""Tuple keys, checked against FoundationDB's own encoder."""

import random
import struct
import sys
import uuid

import fdb.tuple
import pytest

import hashkv


def random_element(rng, depth):
    match rng.randrange(9 if depth < 3 else 8):
        case 0:
            return rng.choice([None, False, True])
        case 1:
            return rng.choice([-1, 1]) * rng.getrandbits(rng.choice([3, 30, 64, 128, 2040]))
        case 2:
            # The encoding changes at each whole number of bytes, and the engine's type at 2**127.
            bits = rng.choice([0, 8, 16, 56, 63, 64, 72, 127, 128])
            return rng.choice([-1, 1]) * (2**bits + rng.randint(-2, 1))
        case 3:
            return struct.unpack("d", rng.randbytes(8))[0]
        case 4:
            return rng.choice([0.0, -0.0, 1.5, float("inf"), float("-inf"), float("nan")])
        case 5:
            return bytes(rng.choices(b"\0\1a\xfe\xff", k=rng.randrange(4)))
        case 6:
            return "".join(rng.choices("\0aÿ€😀", k=rng.randrange(4)))
        case 7:
            return uuid.UUID(int=rng.getrandbits(128))
    return random_tuple(rng, depth + 1)


def random_tuple(rng, depth=0):
    return tuple(random_element(rng, depth) for _ in range(rng.randrange(4)))


@pytest.mark.parametrize("seed", range(4))
def test_the_bytes_are_those_of_foundationdb(seed):
    rng = random.Random(seed)
    for _ in range(1000):
        elements = random_tuple(rng)
        key = fdb.tuple.pack(elements)
        assert hashkv.pack(elements) == key, f"seed {seed}: {elements!r}"
        # A repr tells 1 from True and 0.0 from -0.0, and makes NaN equal to itself.
        assert repr(hashkv.unpack(key)) == repr(elements), f"seed {seed}"
    assert "fdb.impl" not in sys.modules, "the module that loads the client library was imported"


def test_a_32_bit_float_is_unpacked_as_a_float():
    assert hashkv.unpack(fdb.tuple.pack((fdb.tuple.SingleFloat(-1.5),))) == (-1.5,)


@pytest.mark.parametrize("wrong", ["text", ["list"], ([1],), ({},), (bytearray(1),), ((1j,),)])
def test_other_types_are_refused(wrong):
    with pytest.raises(TypeError, match=r"expected .*tuple"):
        hashkv.pack(wrong)


def test_the_limits_of_integers_and_nesting():
    largest = 256**255 - 1
    assert hashkv.unpack(hashkv.pack((largest, -largest))) == (largest, -largest)
    with pytest.raises(ValueError, match="255 bytes"):
        hashkv.pack((largest + 1,))
    nested = ()
    for _ in range(64):
        nested = (nested,)
    assert hashkv.unpack(hashkv.pack(nested)) == nested
    for _ in range(100_000):
        nested = (nested,)
    with pytest.raises(ValueError, match="64 deep"):
        hashkv.pack(nested)


@pytest.mark.parametrize("key", [b"plain", b"\x02open", b"\x02\xff\0", b"\x16\1", b"\5" * 1000])
def test_other_keys_cannot_be_unpacked(key):
    with pytest.raises(hashkv.InvalidArgumentError, match="not a packed tuple"):
        hashkv.unpack(key)
