"""A cron expression in a time zone, and the same for cron itself or for systemd."""

import os
import re
import shlex
from bisect import bisect_left
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from pathlib import Path
from typing import Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from cronsim import CronSim, CronSimError

from ..errors import FleetError

_NICKNAMES = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
}
_WEEKDAYS = ("Sun", "Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_UNIT = "venom-fleet-nightly"
_HIGHEST = (59, 23, 31, 12, 7)  # minute, hour, day, month, weekday
_STEP_WITHOUT_END = re.compile(r"(?<![^,])(\w+)/")
_LONGEST_CRON_COMMAND = 998  # bytes, in Debian's cron
_YEARS_OF_CLOCK_CHANGES = 10


@dataclass(frozen=True)
class Timetable:
    cron: str
    zone_name: str | None  # None for this machine's
    zone: tzinfo

    @classmethod
    def parse(cls, cron: str, time_zone: str | None) -> Self:
        cron = " ".join(cron.split())
        timetable = cls(_NICKNAMES.get(cron, cron), time_zone, _zone(time_zone))
        timetable.after(datetime.now(UTC))
        return timetable

    def after(self, moment: datetime) -> datetime:
        """The first time after `moment`, in UTC. A time that a clock change skips or repeats comes once."""
        try:
            times = (time.astimezone(UTC) for time in CronSim(self.cron, moment.astimezone(self.zone)))
            return next(time for time in times if time > moment)
        except (CronSimError, StopIteration) as error:
            cause = str(error).lower() or "it never comes round"
            raise FleetError(
                f"{self.cron!r} is not a usable cron expression: {cause}. "
                "Write minute, hour, day, month and weekday, as in '30 2 * * *'."
            ) from None

    def crontab(self, command: Sequence[str], variables: Mapping[str, str]) -> str:
        if len(self.cron.split()) != 5 or not self._is_plain():
            raise FleetError(f"cron has no seconds, L or #, so it cannot follow {self.cron!r}.")
        words = [*(f"{name}={shlex.quote(value)}" for name, value in variables.items()), shlex.join(command)]
        line = " ".join(words).replace("%", r"\%")
        if "\n" in line:
            raise FleetError("A crontab cannot hold a line break. Put the command in a script.")
        if len(os.fsencode(line)) > _LONGEST_CRON_COMMAND:
            raise FleetError("The command is too long for cron. Move its options to the [nightly] settings.")
        # Debian's cron takes a step only after a range or a star, so 5/10 is written 5-59/10.
        fields = [
            _STEP_WITHOUT_END.sub(rf"\1-{highest}/", field)
            for field, highest in zip(self.cron.split(), _HIGHEST, strict=True)
        ]
        lines = [" ".join([*fields, line])]
        if self.zone_name:
            note = "# Debian's and Ubuntu's cron ignore CRON_TZ and use the machine's time zone."
            lines[:0] = [note, f"CRON_TZ={self.zone_name}"]
        return "\n".join(lines)

    def systemd(self, command: Sequence[str], variables: Mapping[str, str]) -> str:
        environment = [f"Environment={_systemd_word(f'{name}={value}')}" for name, value in variables.items()]
        skipped = [f"OnCalendar={calendar}" for calendar in self.skipped_times(datetime.now(UTC))]
        if skipped:
            skipped.insert(
                0, "# A clock change skips the usual time on these days. Print more before they end."
            )
        return "\n".join(
            [
                f"# ~/.config/systemd/user/{_UNIT}.service",
                "[Unit]",
                "Description=venom-fleet nightly retraining",
                "",
                "[Service]",
                "Type=oneshot",
                *environment,
                "ExecStart=" + " ".join(_systemd_word(word).replace("$", "$$") for word in command),
                "",
                f"# ~/.config/systemd/user/{_UNIT}.timer",
                f"# Then: systemctl --user enable --now {_UNIT}.timer && loginctl enable-linger",
                "[Timer]",
                *(f"OnCalendar={calendar}" for calendar in self.calendars()),
                *skipped,
                "Persistent=true",
                "",
                "[Install]",
                "WantedBy=timers.target",
            ]
        )

    def calendars(self) -> list[str]:
        """Two where cron would fire on a day of the month or on a weekday, since systemd asks for both."""
        if not self._is_plain():
            raise FleetError(f"{self.cron!r} has an L or a #, which cannot be written as a timer here.")
        fields = CronSim(self.cron, datetime.now(UTC))
        time = ":".join(
            _listed(*pair) for pair in ((fields.hours, 24), (fields.minutes, 60), (fields.seconds, 60))
        )
        months, days = _listed(fields.months, 12), _listed(fields.days, 31)
        names = dict.fromkeys(name for day, name in enumerate(_WEEKDAYS) if day in fields.weekdays)
        weekdays = "" if len(names) == 7 else ",".join(names)
        choices = [(weekdays, days)] if fields.day_and else [("", days), (weekdays, "*")]
        return [
            f"{weekday} *-{months}-{day} {time} {self.zone_name or ''}".strip() for weekday, day in choices
        ]

    def skipped_times(self, start: datetime) -> list[str]:
        """Calendars for the runs that fall in the gap of a clock change, which systemd would leave out."""
        return [
            f"{change.astimezone(self.zone):%Y-%m-%d %H:%M:%S} {self.zone_name or ''}".strip()
            for change, gap in _clocks_forward(self.zone, start)
            if self.after(change - timedelta(seconds=1)) == change
            and self._comes_in(change.astimezone(self.zone).replace(tzinfo=None) - gap, gap)
        ]

    def _comes_in(self, wall_clock: datetime, span: timedelta) -> bool:
        return next(CronSim(self.cron, wall_clock - timedelta(seconds=1))) < wall_clock + span

    def _is_plain(self) -> bool:
        fields = CronSim(self.cron, datetime.now(UTC))
        return min(fields.days) > 0 and all(isinstance(day, int) for day in fields.weekdays)


def _zone(name: str | None) -> tzinfo:
    if name is None:
        with suppress(FleetError):
            return _zone(os.environ.get("TZ", "").removeprefix(":"))
        with suppress(OSError, ValueError), Path("/etc/localtime").open("rb") as file:
            return ZoneInfo.from_file(file)
        return UTC
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise FleetError(
            f"There is no time zone {name!r}. Name one as in America/Los_Angeles or UTC."
        ) from None


def _clocks_forward(zone: tzinfo, start: datetime) -> Iterator[tuple[datetime, timedelta]]:
    """When the clocks go forward after `start`, in UTC, and by how much."""

    def offset(unix_s: int) -> timedelta:
        return datetime.fromtimestamp(unix_s, zone).utcoffset() or timedelta()

    first, day_s = int(start.timestamp()), 86400
    for day in range(first, first + _YEARS_OF_CLOCK_CHANGES * 365 * day_s, day_s):
        if (gap := offset(day + day_s) - offset(day)) > timedelta():
            change = day + bisect_left(range(day, day + day_s), offset(day + day_s), key=offset)
            yield datetime.fromtimestamp(change, UTC), gap


def _listed(values: Collection[int], possible: int) -> str:
    return "*" if len(values) == possible else ",".join(f"{value:02d}" for value in sorted(values))


def _systemd_word(word: str) -> str:
    escaped = word.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n").replace("%", "%%")
    return escaped if shlex.quote(word) == word else f'"{escaped}"'
