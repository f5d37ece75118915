"""The recipes in ``deploy/``, as far as they can be checked without their platforms."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest
import yaml

from rpd_dask._cli.commands import main

ROOT = Path(__file__).parent.parent
DEPLOY = ROOT / "deploy"
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
CLUSTER, POLICY = yaml.safe_load_all((DEPLOY / "kubernetes/cluster.yaml").read_text())
CRON_JOB = yaml.safe_load((DEPLOY / "kubernetes/cronjob.yaml").read_text())


@pytest.mark.slow
def test_the_compose_file_is_valid_and_publishes_no_port():
    pytest.importorskip("check_jsonschema")
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    subprocess.run([*check, DEPLOY / "compose.yaml"], check=True)
    assert not [name for name, service in COMPOSE["services"].items() if "ports" in service]


@pytest.mark.slow
def test_the_kubernetes_manifests_are_valid():
    kubernetes = pytest.importorskip("kubernetes_validate")
    jsonschema = pytest.importorskip("jsonschema")
    (path,) = (f for f in metadata.files("dask-kubernetes") if f.match("crds/daskcluster.yaml"))
    definition = yaml.safe_load(path.read_text())["spec"]["versions"][0]["schema"][
        "openAPIV3Schema"
    ]
    jsonschema.Draft4Validator(definition).validate(CLUSTER)
    # The operator's schema allows unknown keys, so check its pods and service strictly too.
    parts = [("Pod", CLUSTER["spec"][role]["spec"]) for role in ("scheduler", "worker")]
    parts.append(("Service", CLUSTER["spec"]["scheduler"]["service"]))
    built = [
        {"apiVersion": "v1", "kind": kind, "metadata": {"name": "x"}, "spec": spec}
        for kind, spec in parts
    ]
    for manifest in (POLICY, CRON_JOB, *built):
        kubernetes.validate(manifest, kubernetes.utils.latest_version(), strict=True)


def test_the_recipes_use_real_commands_and_options():
    unit = (DEPLOY / "systemd/rpd-update.service").read_text()
    for name, *arguments in (
        COMPOSE["services"]["job"]["command"],
        CRON_JOB["spec"]["jobTemplate"]["spec"]["template"]["spec"]["containers"][0]["args"],
        shlex.split(unit.partition("ExecStart=")[2].splitlines()[0])[1:],
    ):
        assert main.commands[name].make_context(name, arguments).params


@pytest.mark.slow
def test_the_dockerfile_installs_a_command_that_works_with_no_kernel_cache(tmp_path):
    """Runs its COPY, pip and ENTRYPOINT lines, with this environment's dependencies."""
    pytest.importorskip("hatchling")
    lines = [line.partition(" ")[::2] for line in (DEPLOY / "Dockerfile").read_text().splitlines()]
    context, target = tmp_path / "context", tmp_path / "target"
    context.mkdir()
    for source in (name for word, rest in lines if word == "COPY" for name in rest.split()[:-1]):
        copy = shutil.copytree if (ROOT / source).is_dir() else shutil.copy
        copy(ROOT / source, context / source)
    install = next(
        shlex.split(rest) for word, rest in lines if word == "RUN" and rest.startswith("pip")
    )
    offline = ["--no-deps", "--no-build-isolation", "--target", target]
    subprocess.run([sys.executable, "-m", *install, *offline], cwd=context, check=True)

    # A file where each cache folder would go makes it unwritable, even for root.
    shutil.rmtree(target / "rpd_dask/_kernels/__pycache__")
    (blocked := target / "rpd_dask/_kernels/__pycache__").touch()
    env = os.environ | {"PYTHONPATH": str(target)}
    env |= dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    (entry,) = json.loads(dict(lines)["ENTRYPOINT"])
    line = [target / "bin" / entry, "demo", "--stations", "2", "--days", "100"]
    subprocess.run(line, cwd=tmp_path, env=env, check=True)
    assert (tmp_path / "rpd-demo/report.html").exists()
    assert dict(lines)["USER"] not in ("0", "root")


def test_a_nightly_job_ends_before_the_next_is_due():
    unit = (DEPLOY / "systemd/rpd-update.service").read_text()
    hours = int(re.search(r"^TimeoutStartSec=(\d+)h$", unit, re.MULTILINE)[1])
    assert CRON_JOB["spec"]["jobTemplate"]["spec"]["activeDeadlineSeconds"] == hours * 3600 < 86400


def test_one_compose_service_builds_the_image_of_all():
    services = COMPOSE["services"].values()
    assert (sum("build" in each for each in services), len({s["image"] for s in services})) == (
        1,
        1,
    )


@pytest.mark.parametrize(
    ("slurm", "expected"),
    [
        ({"SLURM_CPUS_PER_TASK": "6", "SLURM_MEM_PER_NODE": "8000"}, "6 --memory-limit 1000MiB"),
        ({"SLURM_CPUS_PER_TASK": "6", "SLURM_MEM_PER_CPU": "2000"}, "6 --memory-limit 1500MiB"),
        ({"SLURM_CPUS_ON_NODE": "2", "SLURM_MEM_PER_NODE": "0"}, "2 --memory-limit [1-9]"),
    ],
)
@pytest.mark.skipif(sys.platform != "linux", reason="Slurm runs on Linux")
def test_the_slurm_script_shares_out_the_memory_however_it_was_asked_for(slurm, expected, tmp_path):
    (tmp_path / "rpd-dask").symlink_to(shutil.which("echo"))
    env = slurm | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    line = subprocess.check_output(
        ["bash", DEPLOY / "slurm/run.sbatch", "demo"], env=env, text=True
    )
    assert re.match(f"demo --workers {expected}", line)


def test_no_nightly_job_starts_in_an_hour_that_a_clock_change_may_skip():
    timer = (DEPLOY / "systemd/rpd-update.timer").read_text()
    hours = [timer.partition("OnCalendar=*-*-* ")[2][:2], CRON_JOB["spec"]["schedule"].split()[1]]
    assert min(map(int, hours)) >= 4
