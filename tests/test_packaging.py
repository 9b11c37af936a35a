import shutil
import zipfile

from tests.conftest import ROOT, python

SOURCES = ("capmin_compiler", "ops", "passes", "runtime")


def test_the_wheel_is_whole_and_works_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for name in SOURCES:
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    files = {
        p.relative_to(source).as_posix().removeprefix("capmin_compiler/")
        for p in source.rglob("*")
        if p.is_file()
    }
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    done = python("-m", "build", "--wheel", "--no-isolation", cwd=source)
    assert done.returncode == 0, done.stderr
    (wheel,) = (source / "dist").iterdir()
    assert wheel.stat().st_size < 5e6
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
    assert {
        p.relative_to(site / "capmin_compiler").as_posix()
        for p in (site / "capmin_compiler").rglob("*")
        if p.is_file()
    } == files

    # In the installed shape, and in a bare checkout, the subpackages come from that very place.
    for place in (site, source):
        done = python(
            "-c", "from capmin_compiler.runtime import tables; print(tables.__file__)", cwd=place
        )
        assert done.stdout.startswith(str(place)), done.stderr
