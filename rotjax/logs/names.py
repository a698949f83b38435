"""What a column's name says: the sensor, the axis and the unit."""

import re
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from rotjax.logs.units import Unit, find_unit, fold, squash

_MAX_NAME = 120


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# In order of precedence: "gravity acceleration" is gravity, "sample time" is a time.
_KINDS = {
    "gravity": _words("gravity grav"),
    "accel": _words(
        "accelerometer acceleration accelerations accelero accel accl acce acc acl gforce acel "
        "acelerometro beschleunigung specificforce 加速度"
    ),
    "gyro": _words(
        "gyroscope gyrometer gyros gyro gyr omega angular angvel angrate rotationrate rotrate "
        "turnrate ofturn bodyrate rotvel giro giroscopio gyroskop drehrate 角速度 陀螺仪"
    ),
    "mag": _words("magnetometer magnetic magneto magnet magn mag compass 磁场"),
}
_CLOCKS = {
    "time": _words(
        "timestamps timestamp times time stamp datetime date epoch epoc elapsed utc clock uptime "
        "realtime t ts tick ticks timer gpst tow itow zeit temps tiempo tempo 时间 時間 seconds "
        "second secs sec millis micros nanos milliseconds microseconds nanoseconds nanosec "
        "nsecs nsec msec usec ms us ns"
    ),
    "counter": _words("counter count cnt samples sample index idx packet seq sequence frame n"),
}
_INITIALS = {
    **dict.fromkeys(_words("g gy w ω as"), "gyro"),  # "as" is angular speed
    **dict.fromkeys(_words("a ac"), "accel"),
    **dict.fromkeys(_words("m mg b h"), "mag"),
    "gf": "gforce",
}
_NOT_A_READING = _words(
    "bias drift offset covariance cov variance var std sigma error err accuracy integral delta dt "
    "angle relative interval step period zone earth world global ned enu ecef nav clipping ofs "
    "setpoint target desired valid flag status health limit hz"
)
# Quantities that are no reading of ours, whatever their numbers look like.
_OTHER_THINGS = _words(
    "pos position vel velocity speed roll pitch yaw heading euler orientation attitude quat "
    "quaternion lat latitude lon longitude alt altitude temp temperature pressure voltage"
)
# A device's own estimates and filtered values, which never win over a reading.
_ESTIMATED = _words(
    "est estimate estimated filtered filt smooth smoothed lpf ekf kalman fused ref true truth "
    "derived"
)
HOST = _words("host server pc computer received receive recv arrival logging app wall local rx")
DEVICE = _words("device sensor chip imu mcu board boot reboot uptime realtime fine sample hardware")
_FILLER = _words("axis value values data field imu sensor velocity vel speed rotation rate cal out")
# Where a log holds a sensor more than once, the lowest rank is taken.
_RANKS = {
    -1: _words("total gforce including calibrated"),
    1: _words("raw uncalibrated uncal uncalib unfiltered unfilt high highg wr motion"),
    2: _words("linear lin free user"),
    4: _words("unnamed"),  # known by its unit alone
}
_TELLING = _words("earth world bias").union(_ESTIMATED, *_RANKS.values())  # in a file's name
_AXES = _words("x y z")
_DIGITS = _words("0 1 2 3")
_BODY_RATES = {"p": "x", "q": "y", "r": "z"}
_TURNS = {"roll": "x", "pitch": "y", "yaw": "z"}
_VOCABULARY = _AXES.union(
    *_KINDS.values(), *_RANKS.values(), _NOT_A_READING, _FILLER, _ESTIMATED, HOST, DEVICE, _TURNS,
    ["since", "gps", "system", "sys", "cpu", "ros", "unix"],
    (word for words in _CLOCKS.values() for word in words if word not in ("t", "n", "ts")),
)  # fmt: skip
# What may stand before the initial of a sensor.
_LEADING = (_FILLER - {"vel"} | {"left", "right"}).union(_ESTIMATED, *_RANKS.values())
_KNOWN_WORD = re.compile("|".join(sorted(_VOCABULARY, key=len, reverse=True)))
_VAGUE_UNITS = ("deg", "mdeg", "rad", "au", "rpm")
_BRACKETS = re.compile(r"\[([^\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)|\{([^}]*)\}")


class Meaning(NamedTuple):
    kind: str = ""  # a key of _KINDS or _CLOCKS, or "" when the name does not say
    axis: str = ""  # x, y, z or a digit
    unit: Unit | None = None
    qualifiers: tuple[str, ...] = ()  # the other words, which tell two like sensors apart

    @property
    def rank(self) -> int:
        return sum(rank for rank, words in _RANKS.items() if words.intersection(self.qualifiers))

    @property
    def estimated(self) -> bool:
        return not _ESTIMATED.isdisjoint(self.qualifiers)


def sensor_named(text: str) -> str:
    """The one sensor that a file's name or a row's label mentions, or ""."""
    kinds = _sensors_in(split_words(text))
    return kinds[0] if len(kinds) == 1 or kinds == ["gravity", "accel"] else ""


def _sensors_in(words: list[str]) -> list[str]:
    phrases = {*words, *map("".join, pairwise(words))}
    return [kind for kind, names in _KINDS.items() if names & phrases]


@lru_cache(maxsize=8192)
def interpret(name: str, context: str = "") -> Meaning:
    """Read a column's name. `context`, such as the file's name, gives a bare x its sensor."""
    words, brackets = _parts(name)
    words += [label.lower() for label in brackets if re.fullmatch("[xyzXYZ]", label)]
    initial = _expand_initial(words)
    if _AXES.isdisjoint(words):
        clock = next((kind for kind, names in _CLOCKS.items() if names.intersection(words)), "")
        if clock and (_NOT_A_READING.isdisjoint(words) or words[:2] == ["relative", "time"]):
            unit, rest = _take_unit("time", words, brackets)
            return Meaning(clock, "", unit, tuple(rest))
    kind = next(iter(_sensors_in(words)), "")
    if kind == "accel" and "angular" in words:
        return Meaning()
    if kind == "gravity" and {"including", "with", "without"}.intersection(words):
        kind = "accel"
    turning = _TURNS.keys() & words and {"rate", "speed"} & set(words)
    if not kind and (turning or set(words) - _AXES == {"rate"}):
        kind = "gyro"
        words.append("derived")  # beside a gyro, a roll rate is an autopilot's estimate
    bare = set(words) <= _AXES | _DIGITS | _FILLER - {"velocity", "vel", "speed", "rotation"}
    if not kind and bare and (kind := sensor_named(context)):
        words += [word for word in split_words(context) if word in _TELLING]
    elif not kind:
        kind = _kind_of_unit(brackets)
        if kind == "gyro":
            words = [_BODY_RATES.get(word, word) for word in words]
        words += [] if bare else ["unnamed"]
    elif initial and (other := _kind_of_unit(brackets)) and not _take_unit(kind, [], brackets)[0]:
        kind = "gravity" if (kind, other) == ("gyro", "accel") else ""
    if not kind:
        return Meaning(axis=next((word for word in words if word in _AXES), ""))
    return _reading(kind, words, brackets, initial)


def words_and_unit(name: str, kind: str) -> tuple[set[str], Unit | None]:
    """The words of a name that `interpret` leaves out, and the unit of `kind` that it states."""
    unit, words = _take_unit(kind, *_parts(name))
    return set(words), unit


def is_opaque(name: str) -> bool:
    """Whether a name leaves open what its column holds."""
    words = _parts(name)[0]
    return not interpret(name).kind and (_NOT_A_READING | _OTHER_THINGS).isdisjoint(words)


def _parts(name: str) -> tuple[list[str], list[str]]:
    """The words outside brackets, and the text inside each pair."""
    text = fold(name[:_MAX_NAME])
    brackets = ["".join(groups).strip() for groups in _BRACKETS.findall(text)]
    return split_words(_BRACKETS.sub(" ", text)), brackets


def _reading(kind: str, words: list[str], brackets: list[str], initial: bool) -> Meaning:
    unit, words = _take_unit(kind, words, brackets)
    if _AXES.isdisjoint(words):
        words = [_TURNS.get(word, word) for word in words]
    axes = [word for word in words if word in _AXES]
    if not axes and not initial:
        axes = [word for word in words + brackets if word in _DIGITS][-1:]
    remarks = " ".join(label for label in brackets if not find_unit(kind, label))
    words += [word for word in split_words(remarks) if word in _VOCABULARY]
    if len(axes) != 1 or _NOT_A_READING.intersection(words):
        return Meaning()
    plain = (_FILLER | _KINDS[kind] | set(axes)) - {"gforce"}
    meaning = Meaning(kind, axes[0], unit, tuple(word for word in words if word not in plain))
    if initial and kind == "mag" and any(word in _INITIALS for word in meaning.qualifiers):
        return Meaning()  # b_w_x is a gyro's bias
    return meaning


def split_words(text: str) -> list[str]:
    """Lower-case words, with runs such as "GYROX" or "leftAccX" taken apart."""
    words = []
    for run in re.findall(r"[A-Za-zω]+|[^\W\d_A-Za-z]+|\d+", fold(text)):
        parts = _known_words(run.lower())
        humps = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", run).lower().split()
        words += parts or [word for hump in humps for word in _known_words(hump) or [hump]]
    return words


def _known_words(run: str) -> list[str]:
    fused = re.fullmatch("(raw)?(.{1,2})([xyz])", run)
    if fused and fused[2] in _INITIALS:
        return [*filter(None, [fused[1]]), fused[2] + fused[3]]
    parts = _KNOWN_WORD.findall(run)
    return parts if "".join(parts) == run else []


def _expand_initial(words: list[str]) -> bool:
    """Spell out, in place, the letter of "ax" or "w_x" in a name with no sensor word."""
    if _sensors_in(words):
        return False
    for place, word in enumerate(words):
        if word[-1] in _AXES and word[:-1] in _INITIALS and _AXES.isdisjoint(words):
            words[place : place + 1] = _INITIALS[word[:-1]], word[-1]
            return True
        # A word with a number after it is a chip's name, as in bmi160_g_x.
        leads = all(
            before in _LEADING or before.isdigit() or after.isdigit()
            for before, after in pairwise(words[: place + 1])
        )
        if word in _INITIALS and leads and _AXES.intersection(words[place:]):
            words[place] = _INITIALS[word]
            return True
    return False


def _take_unit(kind: str, words: list[str], brackets: list[str]) -> tuple[Unit | None, list[str]]:
    """The unit in brackets, else the longest run of words that spells one; and the other words."""
    for label in brackets:
        if unit := find_unit(kind, label):
            return unit, words
    for length in range(min(len(words), 5), 0, -1):
        for start in range(len(words) - length, -1, -1):
            if unit := find_unit(kind, "".join(words[start : start + length])):
                return unit, words[:start] + words[start + length :]
    return None, words


def _kind_of_unit(brackets: list[str]) -> str:
    """The sensor that a unit implies. An angle or an arbitrary unit implies none."""
    labels = [label for label in brackets if squash(label) not in _VAGUE_UNITS]
    sensors = ("gyro", "accel", "mag")
    return next((kind for kind in sensors for label in labels if find_unit(kind, label)), "")
