"""Decrypts a store with libsodium, using only the description in docs/format.md."""

import io
import struct
from dataclasses import dataclass

import pytest
from nacl import bindings as sodium

import hashkv

HEADER = struct.Struct("<8sIQ5QI")
PUT, BIND = 1, 4
HAS_DEADLINE, HAS_KEYSPACE, ENCRYPTED = 0x02, 0x04, 0x20


@dataclass
class Record:
    type: int
    flags: int
    written_at: int
    keyspace: int
    deadline: int
    key: bytes
    value: bytes


def unseal(sealed, key, purpose, end_of_nonce=bytes(16)):
    nonce, tag, ciphertext = sealed[:16], sealed[16:48], sealed[48:]
    associated = struct.pack("<4Q", *purpose)
    return sodium.crypto_aead_aegis256_decrypt(
        ciphertext + tag, associated, nonce + end_of_nonce, key
    )


def read_data_keys(folder, key=None, passphrase=None):
    (file,) = folder.glob("hashkv-*.keys")
    data = file.read_bytes()
    magic, version, store_id, set_at, memory_kib, passes, *_ = HEADER.unpack_from(data)
    assert (magic, version, file.name) == (b"hashkvKY", 3, f"hashkv-{store_id:016x}.keys")
    assert data[: len(data) - 4096] == data[4096:]
    body = data[4096 + HEADER.size :]
    salt, sealed = body[:16], body[16:]
    if passphrase is not None:
        argon2id = sodium.crypto_pwhash_ALG_ARGON2ID13
        key = sodium.crypto_pwhash_alg(
            32, passphrase.encode(), salt, passes, memory_kib << 10, argon2id
        )
    return struct.unpack("32s16s16s", unseal(sealed, key, (1, store_id, set_at, 0)))


def read_varint(stream):
    (byte,) = stream.read(1)
    return byte if byte < 0x80 else byte & 0x7F | read_varint(stream) << 7


def read_records(folder):
    for file in sorted(folder.glob("*.log")):
        stream = io.BytesIO(file.read_bytes()[HEADER.size :])
        while len(start := stream.read(12)) == 12 and start[4] != 0:
            kind, flags, written_at = start[4], start[5], int.from_bytes(start[6:], "little")
            key_len, value_len = read_varint(stream), read_varint(stream)
            keyspace = read_varint(stream) if flags & HAS_KEYSPACE else 0
            deadline = written_at + read_varint(stream) if flags & HAS_DEADLINE else 0
            key, value = stream.read(key_len), stream.read(value_len)
            yield Record(kind, flags, written_at, keyspace, deadline, key, value)


@pytest.mark.parametrize("secret", [{"key": bytes(range(32))}, {"passphrase": "s\u00e9same, open"}])
def test_an_independent_library_decrypts_a_record_and_a_name(path, secret):
    with hashkv.open(path, **secret) as db:
        db["bob"] = "another record"
        db.namespace("patients").put("ann", "allergic to figs", ttl=3600)

    sealing_key, key_for_keys, key_for_names = read_data_keys(path, **secret)
    records = list(read_records(path))

    digest = sodium.crypto_shorthash_siphashx24(b"ann", key_for_keys)
    (put,) = (record for record in records if record.key == digest)
    assert (put.type, put.flags & ENCRYPTED) == (PUT, ENCRYPTED)
    purpose = 2 + (put.type << 8), put.keyspace, put.written_at, put.deadline
    assert unseal(put.value, sealing_key, purpose, digest) == b"\x03\x00annallergic to figs"

    (bind,) = (r for r in records if (r.type, r.keyspace) == (BIND, put.keyspace))
    name_digest, sealed_name = map(bytes.fromhex, bind.key.decode().split(":"))
    assert name_digest == sodium.crypto_shorthash_siphashx24(b"patients", key_for_names)
    assert unseal(sealed_name, sealing_key, (3, 1, bind.keyspace, 0)) == b"patients"
