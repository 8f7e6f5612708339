"""A write that fails leaves the earlier file whole, and one that succeeds changes only content."""

import contextlib
import os

import pandas as pd
import pytest

import hdfe_iols as hi

resource = pytest.importorskip("resource")

ROWS = pd.DataFrame({"Estimate": [1.0], "Std. Error": [0.5]}, ["a"])
TEXT = hi.etable(ROWS, "text") + "\n"


@contextlib.contextmanager
def full_disk():
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (40, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("has_second_name", [False, True])
@pytest.mark.parametrize("suffix", ["json", "txt", "md", "csv", "tex", "html", "docx"])
def test_a_failed_write_leaves_the_earlier_file_and_no_other(tmp_path, suffix, has_second_name):
    fit = hi.feols("y ~ x", pd.DataFrame({"y": [1.0, 3, 2, 5], "x": [0.0, 1, 2, 3]})).lean()
    write = fit.save if suffix == "json" else lambda to: fit.etable(file_name=to)
    write(path := tmp_path / f"a.{suffix}")
    path.write_bytes(b"earlier" * 3)
    if has_second_name:
        os.link(path, tmp_path / "b")
    with pytest.raises(hi.InputError, match="Cannot write"), full_disk():
        write(path)
    assert path.read_bytes() == b"earlier" * 3
    assert len(list(tmp_path.iterdir())) == 1 + has_second_name


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_links_and_permissions_survive(tmp_path, link):
    (target := tmp_path / "target").write_text("earlier" * 1000)
    target.chmod(0o640)
    link(target, tmp_path / "a.txt")
    hi.etable(ROWS, file_name=tmp_path / "a.txt")
    assert target.read_text() == TEXT and target.stat().st_mode & 0o777 == 0o640
    assert target.samefile(tmp_path / "a.txt")


def test_a_loop_of_links_is_refused(tmp_path):
    os.symlink("a.txt", tmp_path / "a.txt")
    with pytest.raises(hi.InputError, match="Cannot write"):
        hi.etable(ROWS, file_name=tmp_path / "a.txt")


def test_a_pipe_and_a_redirected_stream_are_written_to(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe.txt")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        hi.etable(ROWS, file_name=pipe)
        assert reader.read() == TEXT and pipe.is_fifo()
    with open(tmp_path / "log", "a") as log:
        print("before", file=log, flush=True)
        hi.etable(ROWS, "text", file_name=f"/dev/fd/{log.fileno()}")
        print("after", file=log)
    assert (tmp_path / "log").read_text() == f"before\n{TEXT}after\n"


@pytest.mark.skipif(os.geteuid() == 0, reason="root may write anywhere")
def test_the_files_own_permission_decides(tmp_path):
    (path := tmp_path / "a.txt").write_text("earlier")
    path.chmod(0o444)
    with pytest.raises(hi.InputError, match="Permission denied"):
        hi.etable(ROWS, file_name=path)
    path.chmod(0o644)
    tmp_path.chmod(0o555)
    hi.etable(ROWS, file_name=path)
    tmp_path.chmod(0o755)
    assert path.read_text() == TEXT
