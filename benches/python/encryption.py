"""Times put and get from Python in an encrypted store, beside SQLCipher and a plain store.

The method is that of compare.py. SQLCipher runs with two page sizes, and each ratio uses the one
that is faster at that operation.
"""

import argparse
import tempfile
from pathlib import Path

from compare import VALUE, measure, print_ratio
from stores import Contender, EncryptedHashkv, Hashkv, Sqlcipher, SqlcipherSmallPages

PEERS: dict[str, type[Contender]] = {
    "sqlcipher 4KiB": Sqlcipher,
    "sqlcipher 1KiB": SqlcipherSmallPages,
}
STORES: dict[str, type[Contender]] = {
    "hashkv plain": Hashkv,
    "hashkv encrypted": EncryptedHashkv,
    **PEERS,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=1_000_000, help="how many (a million)")
    parser.add_argument("--folder", help="where to put the stores (the temporary folder)")
    arguments = parser.parse_args()
    if arguments.keys < 1:
        parser.error("--keys must be at least 1")

    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        puts, gets = measure(Path(folder), arguments.keys, STORES)

    print(f"Python, {arguments.keys:,} keys of 16 bytes, values of {len(VALUE)}, ns per key")
    print(f"{'':16}{'put':>10}{'get':>10}")
    for name in puts:
        print(f"{name:16}{puts[name]:10,.0f}{gets[name]:10,.0f}")
    for what, times in ("put", puts), ("get", gets):
        encrypted = times["hashkv encrypted"]
        fastest = min(PEERS, key=times.__getitem__)
        print_ratio(what, fastest, times[fastest] / encrypted, 5)
        print(f"{what}: {encrypted / times['hashkv plain']:.2f} times the time of a plain store")


if __name__ == "__main__":
    main()
