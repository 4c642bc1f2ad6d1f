import json
import re
import shutil
import subprocess
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from tiny_array import cli, command_line
from venom_fleet import FleetError, Home
from venom_fleet.fleet.nightly import scheduler
from venom_fleet.fleet.nightly.timetable import Timetable


@pytest.fixture
def empty_home(tmp_path):
    with Home.open(tmp_path / "a 100% 'odd' $home") as home:
        yield home


def times(timetable, moment, count):
    return [moment := timetable.after(moment) for _ in range(count)]


def test_a_time_that_a_clock_change_skips_or_repeats_comes_once_a_day():
    def hours(cron, start):
        found = times(Timetable.parse(cron, "America/Los_Angeles"), start.replace(tzinfo=UTC), 3)
        return [f"{moment:%d %H:%M}" for moment in found]

    assert hours("30 2 * * *", datetime(2026, 3, 7)) == ["07 10:30", "08 10:00", "09 09:30"]
    assert hours("30 1 * * *", datetime(2026, 10, 31)) == ["31 08:30", "01 08:30", "02 09:30"]
    assert hours("30 1 * * *", datetime(2026, 11, 1, 9, 10))[0] == "02 09:30"


@pytest.mark.parametrize(
    ("cron", "zone", "words"),
    [
        ("61 * * * *", None, "bad minute"),
        ("nightly", None, "number of fields"),
        ("0 0 30 2 *", None, "bad day-of-month"),
        ("@daily", "Pacific", "no time zone"),
        ("@daily", "../etc", "no time zone"),
    ],
)
def test_a_bad_timetable_is_refused_at_once(cron, zone, words):
    with pytest.raises(FleetError, match=words):
        Timetable.parse(cron, zone)


def test_downtime_is_made_up_once_and_a_long_run_is_not_overlapped(tmp_path, monkeypatch):
    clock, starts = [datetime(2026, 1, 1, 12, tzinfo=UTC)], []

    def sleep(seconds):
        clock[0] += timedelta(seconds=seconds)

    def serve(*hours):
        """Runs of these lengths, and one more in which the scheduler is stopped."""
        lengths = iter(hours)

        def run():
            starts.append(f"{clock[0]:%d %H:%M}")
            sleep(3600 * next(lengths))

        with pytest.raises(StopIteration):
            scheduler.keep_schedule(Timetable.parse("0 2 * * *", "UTC"), run, tmp_path / "state.txt")

    monkeypatch.setattr(scheduler, "now", lambda: clock[0])
    monkeypatch.setattr(scheduler, "time", type("Clock", (), {"sleep": staticmethod(sleep)}))
    serve(1, 30)
    assert starts == ["02 02:00", "03 02:00", "05 02:00"]
    sleep(4.5 * 86400)
    serve(1)
    assert starts[3:] == ["09 14:00", "10 02:00"]


def test_the_scheduler_runs_nightly_alone_and_stops_on_sigterm(empty_home, tmp_path):
    (tmp_path / "lab" / "in").mkdir(parents=True)
    summary = empty_home.path / "sent"
    assert cli(empty_home, "schedule", "--check").exit_code == 1
    options = "--cron", "* * * * * *", "--inbox", "in", "--notify", "cat > partial; mv partial sent"
    process = subprocess.Popen(command_line(empty_home, "schedule", *options), cwd=tmp_path / "lab")
    try:
        while not summary.exists() and process.poll() is None:
            time.sleep(0.1)
        assert json.loads(summary.read_text())["status"] == "ok"
        assert cli(empty_home, "schedule", "--check").exit_code == 0
        assert "is running for this home already" in cli(empty_home, "schedule").stderr
    finally:
        process.terminate()
    assert process.wait(60) == 0


def test_the_crontab_line_works_from_any_folder_with_no_environment(empty_home, tmp_path, monkeypatch):
    (tmp_path / "in").mkdir()
    monkeypatch.chdir(tmp_path)
    printed = cli(
        empty_home, "schedule", "--inbox", "in", "--budget", "1.5h", "--no-report", "--print", "crontab"
    )
    *fields, command = printed.stdout.strip().split(" ", 5)
    assert fields == ["0", "2", "*", "*", "*"] and "--budget=5400 --no-report" in command
    assert command.count("%") == command.count(r"\%") == 1
    subprocess.run(["/bin/sh", "-c", command.replace(r"\%", "%")], cwd="/", env={}, check=True)
    assert (empty_home.path / "nightly" / "summary.json").exists()


@pytest.mark.parametrize(
    ("cron", "written"),
    [
        ("5/10 2 * * *", "5-59/10 2 * * *"),
        ("0 1,20/2 2/10 feb/3 TUE/2", "0 1,20-23/2 2-31/10 feb-12/3 TUE-7/2"),
        ("*/20 10-20/5 * * MON-FRI", "*/20 10-20/5 * * MON-FRI"),
    ],
)
def test_the_crontab_has_only_steps_that_debians_cron_takes(cron, written, tmp_path):
    line, start = Timetable.parse(cron, None).crontab(["true"], {}), datetime(2030, 1, 1, tzinfo=UTC)
    assert line == f"{written} true"
    assert times(Timetable.parse(written, "UTC"), start, 200) == times(
        Timetable.parse(cron, "UTC"), start, 200
    )
    if Path("/usr/share/doc/cron").exists():  # Debian's, in which -n only checks the file
        (tmp_path / "crontab").write_text(line + "\n")
        subprocess.run(["crontab", "-n", tmp_path / "crontab"], check=True)


def test_a_command_too_long_for_cron_is_refused():
    with pytest.raises(FleetError, match="too long for cron"):
        Timetable.parse("@daily", None).crontab(["x" * 999], {})


def times_by_systemd(timetable, start, count):
    """The first times of the printed timer, in UTC."""
    calendars = re.findall(r"^OnCalendar=(.*)", timetable.systemd(["true"], {}), re.MULTILINE)
    command = [shutil.which("systemd-analyze"), "calendar", f"--iterations={count}"]
    command += [f"--base-time={start:%Y-%m-%d %H:%M:%S} UTC", *calendars]
    output = subprocess.check_output(command, text=True, env={"TZ": "UTC"})
    stamps = set(re.findall(r"(?:elapse|#\d+): \w+ (\S+ \S+) UTC", output))
    return [datetime.fromisoformat(stamp).replace(tzinfo=UTC) for stamp in sorted(stamps)[:count]]


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
@pytest.mark.parametrize("cron", ["30 2 * * *", "*/20 3-4 * * 6,7", "0 22 1,15 * MON", "0 6 */2 1,7 0"])
def test_systemd_reads_the_timer_as_the_same_times(cron):
    timetable, start = Timetable.parse(cron, "Asia/Tokyo"), datetime(2030, 1, 1, tzinfo=UTC)
    assert times_by_systemd(timetable, start, 8) == times(timetable, start, 8)


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
@pytest.mark.parametrize(
    ("cron", "zone"),
    [
        ("0 2 * * *", "America/Los_Angeles"),
        ("30 1 * * *", "America/Los_Angeles"),
        ("15,45 2 * * SUN", "Europe/Amsterdam"),
        ("0 2 * * MON", "Europe/Amsterdam"),
        ("30 0 * * *", "America/Santiago"),
        ("10 2 * * *", "Australia/Lord_Howe"),
    ],
)
def test_the_timer_runs_on_the_nights_of_clock_changes_too(cron, zone):
    timetable, start = Timetable.parse(cron, zone), datetime.now(UTC).replace(microsecond=0)
    assert times_by_systemd(timetable, start, 400) == times(timetable, start, 400)


def test_only_a_time_in_the_gap_of_a_clock_change_gets_dates_of_its_own():
    def skipped(cron):
        return Timetable.parse(cron, "America/Los_Angeles").skipped_times(datetime(2020, 1, 1, tzinfo=UTC))

    assert skipped("0 2 * * *")[:2] == [
        f"{day} 03:00:00 America/Los_Angeles" for day in ("2020-03-08", "2021-03-14")
    ]
    assert skipped("0 3 * * *") == skipped("59 1 * * *") == skipped("0 2 * * MON") == []


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_accepts_the_units(empty_home, tmp_path):
    printed = cli(empty_home, "schedule", "--notify", 'echo "$NIGHTLY_STATUS"', "--print", "systemd").stdout
    units = []
    for text in printed.split("# ~/.config/systemd/user/")[1:]:
        name, _, content = text.partition("\n")
        units.append(tmp_path / name)
        units[-1].write_text(content)
    checked = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert (len(units), checked.returncode) == (2, 0) and "venom" not in checked.stderr
