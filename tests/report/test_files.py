"""A file that cannot be written whole is not touched."""

import os

import pytest

from ivsmooth.report.document import Section, Summary
from ivsmooth.report.files import atomic_write

SUMMARY = Summary("Title", [], [Section("", ["", "a"], [["x", "1.0"]])])


def test_a_failed_write_leaves_the_earlier_word_file_and_nothing_else(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    path = tmp_path / "table.docx"
    path.write_bytes(b"earlier")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        SUMMARY.as_docx(path)
    assert path.read_bytes() == b"earlier" and list(tmp_path.iterdir()) == [path]


def test_a_write_keeps_links_and_permissions(tmp_path):
    path, link = tmp_path / "file", tmp_path / "link"
    path.write_bytes(b"earlier")
    path.chmod(0o600)
    link.symlink_to(path)
    with atomic_write(link) as file:
        file.write(b"later")
    assert link.is_symlink() and path.read_bytes() == b"later" and path.stat().st_mode & 0o777 == 0o600


def test_a_word_file_needs_a_folder(tmp_path):
    with pytest.raises(FileNotFoundError, match="no folder"):
        SUMMARY.as_docx(tmp_path / "missing" / "table.docx")
