"""How column names are compared, and those that mean the same in every family's tables."""

import re
import unicodedata

FINGERS = ("thumb", "index", "middle", "ring", "little")
SECONDS_PER_UNIT = {
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1.0),
    **dict.fromkeys(["ms", "msec", "millis", "milliseconds"], 1e-3),
    **dict.fromkeys(["us", "μs", "usec", "micros", "microseconds"], 1e-6),
    **dict.fromkeys(["ns", "nsec", "nsecs", "nanosec", "nanos", "nanoseconds"], 1e-9),
}
TIME_NAMES = (
    *("time", "times", "t", "timestamp", "time_stamp", "elapsed", "elapsed_time", "relative_time"),
    *("zeit", "temps", "tempo", "tiempo", "tijd"),
)
TIMES_WITH_UNIT = {
    f"{name}_{unit}": seconds for name in TIME_NAMES for unit, seconds in SECONDS_PER_UNIT.items()
} | {name: SECONDS_PER_UNIT[name] for name in ("seconds", "milliseconds", "millis", "micros")}
COUNTERS = (
    *("index", "idx", "sample", "sample_no", "sample_number", "sample_index", "frame", "row"),
    *("unnamed_0", "unnamed_0_1", "level_0", "seq", "counter", "linenumber", "line_number"),
    *("frame_no", "frame_number", "sample_counter", "packet", "packet_counter", "packetcounter"),
)
CLOCK_NAMES = frozenset([*TIME_NAMES, *TIMES_WITH_UNIT, *COUNTERS, "date", "datetime", "date_time"])
_TIME_WORDS = {*TIME_NAMES, "timestamps", "stamp", "epoch", "clock", "millis", "micros"} - {"t"}
_TIME_WORDS |= {"uptime", "unixtime", "时间", "時間", "시간", "время"}
_RUN_TOGETHER = re.compile(  # what is left of 'elapsedMs' or 'TimeSec'
    rf"(time|timestamp|elapsed|elapsedtime|uptime)({'|'.join(SECONDS_PER_UNIT)})"
)
_TICKS_S = SECONDS_PER_UNIT | {"min": 60.0, "minutes": 60.0, "h": 3600.0, "hours": 3600.0}
LABEL_COLUMNS = ("label", "labels", "class", "texture", "material")
TRIAL_COLUMNS = ("trial", "trial_id", "trial_number", "press", "press_id", "press_number", "slide")


def normalise_name(name: str) -> str:
    """' Time (s)' and 'time_s' are one name."""
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", name).casefold()).strip("_")


def named_clocks(names: list[str]) -> list[int]:
    """The columns that count rows or time. Beside other fingers, 'index' is one of those."""
    has_fingers = any(name in FINGERS and name != "index" for name in names)
    return [
        column
        for column, name in enumerate(names)
        if name in CLOCK_NAMES and not (name == "index" and has_fingers)
    ]


def speaks_of_time(name: str) -> bool:
    """Whether a name such as 'host_time_ms' may be a clock's. Its values must show the rest."""
    is_known = name == "t" or name in TIMES_WITH_UNIT or _RUN_TOGETHER.fullmatch(name)
    return bool(is_known) or not _TIME_WORDS.isdisjoint(name.split("_"))


def hints_at_time(name: str) -> bool:
    """Whether a name such as 'ms', 'ts' or 'x_s' is a clock's, provided that it rises evenly."""
    return name in ("ts", "unix") or name.rpartition("_")[2] in SECONDS_PER_UNIT


def seconds_per_tick(name: str) -> float | None:
    """The unit that a clock's name ends in, if any."""
    joined = _RUN_TOGETHER.fullmatch(name) and name not in ("times", "timestamps")
    unit = _RUN_TOGETHER.sub(r"\2", name) if joined else name.rpartition("_")[2]
    return _TICKS_S.get(unit) if speaks_of_time(name) else None
