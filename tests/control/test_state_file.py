"""A controller's files, under kills, full disks and second writers."""

import contextlib
import csv
import json
import os
import stat
import subprocess
import sys
from unittest import mock

import pytest

from wm_gym import Controller, Probe, Tank

posix = pytest.mark.skipif(os.name != "posix", reason="it needs modes, links or resource limits")
CHILD = "import wm_gym; wm_gym.Controller('zoo:countdown-tank', wm_gym.Tank(), state='s.json')"


@pytest.fixture
def start(tmp_path):
    files = {"state": tmp_path / "s.json", "log": tmp_path / "run.csv"}
    return lambda: Controller("zoo:countdown-tank", Tank(), **files)


def run_to_alarm(controller):
    while not controller.alarm:
        controller.step(None)


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@contextlib.contextmanager
def files_of_at_most(size):
    import resource

    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)


def test_another_process_is_refused_until_the_first_closes(start, tmp_path):
    def second():
        return subprocess.run([sys.executable, "-c", CHILD], cwd=tmp_path, capture_output=True)

    with start() as first:
        assert b"another writer has" in second().stderr
    assert second().returncode == 0
    first.step(30)  # and so it locks again
    assert b"another writer has" in second().stderr
    (tmp_path / ".s.json.lock").unlink()
    first.step(30)
    assert b"another writer has" in second().stderr


def test_a_controller_that_was_overtaken_can_not_undo_an_alarm(start):
    first, second = start(), start()
    run_to_alarm(first)
    for call in (lambda: second.step(30), second.acknowledge):
        with pytest.raises(RuntimeError, match="another writer has"):
            call()
    second.close()
    assert start().alarm


def test_a_file_that_is_damaged_or_removed_under_a_running_loop_is_written_again(start, tmp_path):
    controller = start()
    run_to_alarm(controller)
    (tmp_path / "s.json").write_text("{")
    controller.step(None)
    (tmp_path / "s.json").unlink()
    controller.step(None)
    assert start().alarm


def test_no_flipped_bit_changes_the_state_unnoticed(start, tmp_path):
    with start() as controller:
        run_to_alarm(controller)
    path = tmp_path / "s.json"
    whole = path.read_bytes()
    file = controller._file
    for place in range(len(whole)):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        with contextlib.suppress(ValueError):
            assert file.read().items() <= json.loads(whole).items()
    path.write_bytes(whole.replace(b"\n", b"\r\n"))
    assert start().alarm


def test_the_state_is_saved_before_the_row_is_logged(start, tmp_path, monkeypatch):
    controller, replace = start(), os.replace

    def killed_at_the_alarm(*paths):
        if controller.alarm:
            raise KeyboardInterrupt
        replace(*paths)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "replace", killed_at_the_alarm)
        run_to_alarm(controller)
    assert {row["alarm"] for row in rows_of(tmp_path / "run.csv")} == {"0"}
    restarted = start()
    restarted.step(30)
    assert restarted.alarm


@pytest.mark.parametrize(("failures", "saved_at_once"), [(2, True), (4, False)])
def test_a_failed_rename_is_tried_again_at_once_and_at_close(
    start, tmp_path, monkeypatch, failures, saved_at_once
):
    controller, replace, left = start(), os.replace, [PermissionError()] * failures

    def busy(*paths):
        if controller.alarm and left:
            raise left.pop()
        replace(*paths)

    monkeypatch.setattr(os, "replace", busy)
    run_to_alarm(controller)
    assert json.loads((tmp_path / "s.json").read_text())["unacknowledged"] == saved_at_once
    controller.close()
    assert start().alarm


def test_kills_leave_no_pile_of_scratch_files(start, tmp_path, monkeypatch):
    controller = start()
    with monkeypatch.context() as patch:
        patch.setattr("pathlib.Path.unlink", lambda *_, **__: None)
        patch.setattr(os, "replace", mock.Mock(side_effect=KeyboardInterrupt))
        for _ in range(5):
            with pytest.raises(KeyboardInterrupt):
                controller.step(30)
    assert len(list(tmp_path.iterdir())) == 4  # with the log and the lock


@posix
def test_the_state_keeps_its_mode_and_is_synced_with_its_folder(start, tmp_path, monkeypatch):
    controller, synced = start(), []
    (tmp_path / "s.json").chmod(0o640)
    monkeypatch.setattr(os, "fsync", lambda file: synced.append(os.fstat(file).st_mode))
    controller.step(30)
    assert stat.S_IMODE((tmp_path / "s.json").stat().st_mode) == 0o640
    assert stat.S_IMODE(synced[0]) == 0o600 and stat.S_ISDIR(synced[1])


@posix
def test_a_link_to_nothing_is_no_fresh_start(start, tmp_path):
    (tmp_path / "s.json").symlink_to(tmp_path / "unmounted/s.json")
    with pytest.raises(FileNotFoundError, match="is a link"):
        start()


@posix
@pytest.mark.parametrize("room", [0, 10])
def test_a_full_disk_stops_neither_a_restart_nor_later_logging(start, tmp_path, room):
    with start() as controller:
        run_to_alarm(controller)
    (tmp_path / "run.csv").unlink()
    with files_of_at_most(room):
        start().step(30)
        controller = start()
        controller.step(30)
    controller.step(31)
    assert controller.alarm and start().balance == controller.balance
    assert [row["state"] for row in rows_of(tmp_path / "run.csv")] == ["31.0"]


def test_a_row_that_was_cut_inside_its_quotes_spoils_no_later_one(tmp_path):
    log = tmp_path / "p.csv"
    probe = Probe(lambda x: 0, log=log)
    log.write_bytes(log.read_bytes() + b'1,2,3,"cut, off')
    probe.step(4)
    assert [row["state"] for row in rows_of(log)] == ["3", "4.0"]
