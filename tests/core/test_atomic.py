"""A file is replaced whole or not at all."""

import errno
import os

import pytest

from lsmor import InputError
from lsmor.atomic import check_writable, replacing


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "rom.mat"
    path.write_text("old")
    with pytest.raises(OSError, match=r"No space.*rom\.mat"), replacing(path) as scratch:
        scratch.write_text("half")
        raise OSError(errno.ENOSPC, "full")
    assert (path.read_text(), os.listdir(tmp_path)) == ("old", ["rom.mat"])


def test_permissions_and_links_are_kept(tmp_path):
    plain, new, link = (tmp_path / name for name in ("plain", "new", "link"))
    plain.touch()
    with replacing(new):
        pass
    assert new.stat().st_mode == plain.stat().st_mode
    new.chmod(0o640)
    link.symlink_to(new)
    with replacing(link) as scratch:
        scratch.write_text("through")
    assert (link.is_symlink(), new.read_text(), new.stat().st_mode & 0o777) == (True, "through", 0o640)


@pytest.mark.parametrize(
    ("name", "cause"), [("no/x", "does not exist"), (".", "is a folder"), ("pipe", "not a regular file")]
)
def test_a_place_that_cannot_be_written_is_named(tmp_path, name, cause):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match=cause):
        check_writable(tmp_path / name)
