"""What scripts/setup asks of machines that are not this one. Their programs are stand-ins, and nothing is installed."""

import shutil
import subprocess
from configparser import ConfigParser
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    ("pythons", "wanted"),
    [
        ({"python3": 10}, {"python3.11", "python3.11-venv"}),
        ({"python3": 10, "python3.12": 12}, {"python3.12", "python3.12-venv"}),
        ({"python3": 13}, {"python3", "python3-venv"}),
        ({}, {"python3", "python3-venv"}),
    ],
    ids=["Ubuntu 22.04", "with a newer one", "Debian 13", "no Python"],
)
def test_it_asks_for_a_python_that_is_new_enough_and_for_its_venv(tmp_path, pythons, wanted):
    programs = {
        name: f"case $2 in *ensurepip*) exit 1;; *) [ {minor} -ge 11 ];; esac" for name, minor in pythons.items()
    }
    programs |= {"dpkg-query": "", "dpkg": "", "sudo": '[ "$1" = -n ] || exec "$@"'}
    programs["apt-get"] = f'case "$*" in *install*) echo "$@" >{tmp_path}/asked; exit 1;; esac'
    for name, script in programs.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    for name in "env", "dirname":
        (tmp_path / name).symlink_to(shutil.which(name))
    subprocess.run([shutil.which("bash"), ROOT / "scripts/setup"], env={"PATH": str(tmp_path)}, capture_output=True)
    assert {name for name in (tmp_path / "asked").read_text().split() if "python" in name} == wanted


@pytest.mark.parametrize(
    ("version", "machine", "has_wheel"),
    [("3.11", "x86_64", True), ("3.13", "x86_64", False), ("3.11", "aarch64", False)],
)
def test_ecos_is_required_only_where_it_needs_no_compiler(version, machine, has_wheel):
    (setup := ConfigParser()).read(ROOT / "setup.cfg")
    [ecos] = [Requirement(line) for line in setup["options"]["install_requires"].split("\n") if line.startswith("ecos")]
    is_required = not ecos.marker or ecos.marker.evaluate({"python_version": version, "platform_machine": machine})
    assert is_required == has_wheel
