#!/usr/bin/env python3
"""Prints LICENSE-THIRD-PARTY: the licence files of every crate that is linked into a package."""

import json
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
MANIFESTS = ["Cargo.toml", "bindings/python/Cargo.toml"]
TARGETS = [
    f"{processor}-{system}"
    for processor in ["x86_64", "aarch64"]
    for system in ["unknown-linux-gnu", "unknown-linux-musl", "apple-darwin"]
]
LICENCE_NAME = re.compile(r"licen[cs]e|unlicense|copying|copyright|notice", re.IGNORECASE)
# The C code that a crate bundles. zstd/COPYING is the GPL, an alternative that we do not choose.
BUNDLED = {
    "ring": ["src/polyfill/once_cell/LICENSE-MIT", "third_party/fiat/LICENSE"],
    "zstd-sys": ["zstd/LICENSE", "zstd/lib/dictBuilder/divsufsort.c"],
}
# These crates offer Apache-2.0 in their manifests, but are published without its text.
WITHOUT_FILE = {"instant-xml"}
PREFACE = """\
The packages of hashkv contain the code of others, under the notices below. Not every package
contains all of it. Where a crate offers a choice of licences, each of its files is given.

`make notices` generates this file."""


def cargo(*arguments: str) -> str:
    return subprocess.check_output(["cargo", *arguments, "--locked"], cwd=ROOT, encoding="utf-8")


def linked_crates(manifest: str) -> Iterator[tuple[str, Path]]:
    """The name and folder of each. Macros, build scripts and tests leave no code in a package."""
    tree = cargo(
        "tree",
        f"--manifest-path={manifest}",
        "--edges=normal,no-proc-macro",
        "--prefix=none",
        *(f"--target={target}" for target in TARGETS),
    )
    linked = {tuple(line.split()[:2]) for line in tree.splitlines()}
    metadata = cargo(
        "metadata",
        f"--manifest-path={manifest}",
        "--format-version=1",
        *(f"--filter-platform={target}" for target in TARGETS),
    )
    for package in json.loads(metadata)["packages"]:
        name = package["name"]
        if package["source"] and (name, "v" + package["version"]) in linked:
            if package["links"] and name not in BUNDLED and not name.startswith("pyo3"):
                sys.exit(f"{name} links native code: add the licences of that to BUNDLED")
            yield name, Path(package["manifest_path"]).parent


def notices(name: str, folder: Path) -> Iterator[tuple[str, str]]:
    """The title and text of each notice of one crate."""
    files = [path for path in folder.iterdir() if path.is_file() and LICENCE_NAME.match(path.name)]
    if not files and name in WITHOUT_FILE:
        yield f"{name}: Apache-2.0", (ROOT / "LICENSE-APACHE").read_text(encoding="utf-8")
    elif not files:
        sys.exit(f"{name} has no licence file in {folder}")
    for path in files + [folder / bundled for bundled in BUNDLED.get(name, [])]:
        text = path.read_text(encoding="utf-8")
        if path.suffix == ".c":
            text = text[: text.index("*/") + 2]
        yield f"{name}: {path.relative_to(folder)}", text


def main() -> None:
    standard_library = (ROOT / "packaging/rust-notice.txt").read_text(encoding="utf-8")
    found = {("The Rust standard library", standard_library)}
    for manifest in MANIFESTS:
        for name, folder in linked_crates(manifest):
            found.update(notices(name, folder))

    # Many crates have the same text, apart from its layout, and that is printed once.
    sections: dict[str, tuple[list[str], str]] = {}
    for title, text in sorted(found):
        titles, _ = sections.setdefault(" ".join(text.split()), ([], text))
        if title not in titles:
            titles.append(title)

    lines = [PREFACE]
    for titles, text in sections.values():
        lines += ["", "=" * 80, *titles, "-" * 80]
        lines += [line.rstrip() for line in text.strip("\n").splitlines()]
    sys.stdout.buffer.write("\n".join([*lines, ""]).encode())


if __name__ == "__main__":
    main()
