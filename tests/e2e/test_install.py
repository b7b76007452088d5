"""Installed outside the checkout, with only its declared dependencies, the package plans and operates."""

import json
import subprocess
import sys

import pytest

from localcluster.process import CHECKOUT

PIP = [sys.executable, "-m", "pip", "--disable-pip-version-check", "--quiet"]


def wheel(directory):
    subprocess.run([*PIP, "wheel", "--no-deps", f"--wheel-dir={directory}", CHECKOUT], check=True)
    return next(directory.glob("semiflex-*.whl"))


def git_url(_):
    if not (CHECKOUT / ".git").exists():
        pytest.skip("this is not a git checkout")
    return f"git+{CHECKOUT.as_uri()}"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_plan_and_run_work_from_an_installation(scenario, source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONPATH", raising=False)
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", "venv"], check=True)
    install = ["--python=venv", "install", "--no-compile", f"--constraint={CHECKOUT / 'constraints.txt'}"]
    subprocess.run([*PIP, *install, source(tmp_path)], check=True)
    program = tmp_path / "venv" / "bin" / "semiflex"

    table = "name,cpu,memory_gib\na,2,1\nb,2,1\nc,2,1\n"
    command = [program, "plan", "-", "--node-cpu=3", "--node-memory=2Gi", "--output=json"]
    assert json.loads(subprocess.check_output(command, input=table, text=True))["nodesUsed"] == 2

    scenario.add_nodes(2)
    scenario.world.start_leader(program=program)
    assert len(scenario.run("shop", "10")) == 2
    scenario.wait_for_envoy("shop")
