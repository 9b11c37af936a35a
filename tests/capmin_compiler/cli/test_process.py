"""What the program does to its process and its home folder."""

import resource

from tests.conftest import python


def test_a_run_leaves_no_telemetry_and_names_a_lack_of_memory(cli, tmp_path):
    cli.ok("compile", "model.onnx")
    (home := tmp_path / "home").mkdir()
    run = (
        "-m",
        "capmin_compiler",
        "run",
        "model.capmin.onnx",
        "--data",
        "data.npz",
        "--backend",
        "reference",
    )
    env = {"HOME": str(home), "XDG_CACHE_HOME": str(home), "ORT_DISABLE_TELEMETRY": None}
    assert python(*run, cwd=".", env=env).returncode == 0
    assert not list(home.rglob("*"))
    kept = "import os, capmin_compiler; print(os.environ['ORT_DISABLE_TELEMETRY'])"
    assert python("-c", kept, env={"ORT_DISABLE_TELEMETRY": "0"}).stdout == "0\n"

    def little_memory():
        resource.setrlimit(resource.RLIMIT_AS, (60 << 20, 60 << 20))

    done = python(*run, cwd=".", preexec_fn=little_memory)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1), done.stderr
    assert done.stderr.startswith("error: Out of memory")
