"""The wheel, installed outside the checkout, and a file system for each test."""

import ctypes
import os
import subprocess
import sys

import pytest

CLONE_NEWNS = 0x20000
# With less than 1 GiB free, the log would not be mapped.
DISK_BYTES = 2 << 30


@pytest.fixture(scope="session")
def programs(tmp_path_factory):
    """The folder that has `python` and `hashkv`."""
    venv = tmp_path_factory.mktemp("venv")
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    pip = [sys.executable, "-m", "pip", "--quiet", "--python", venv / "bin/python"]
    subprocess.run([*pip, "install", "--no-index", os.environ["HASHKV_TEST_WHEEL"]], check=True)
    return venv / "bin"


@pytest.fixture(scope="session")
def private_mounts():
    """Keeps the mounts to this process and its children, so that they go even if it is killed."""
    if ctypes.CDLL(None).unshare(CLONE_NEWNS) != 0:
        give_up = pytest.fail if os.environ.get("HASHKV_TEST_NO_SKIPS") else pytest.skip
        give_up("mounting a file system needs root")
    subprocess.run(["mount", "--make-rprivate", "/"], check=True)


@pytest.fixture
def disk(file_system, private_mounts, tmp_path):
    image, point = tmp_path / "image", tmp_path / "disk"
    point.mkdir()
    with image.open("wb") as file:
        file.truncate(DISK_BYTES)
    subprocess.run([f"mkfs.{file_system}", "-q", image], check=True)
    subprocess.run(["mount", "-o", "loop", image, point], check=True)
    yield point
    subprocess.run(["umount", "--lazy", point], check=True)
    image.unlink()
