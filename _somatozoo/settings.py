"""The base of everything that a config can set."""

import typing
from collections.abc import Iterator, Mapping
from typing import Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from _somatozoo.errors import InputError, suggestion


class Settings(BaseModel):
    """Typed, immutable, and strict about unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @classmethod
    def parse(cls, values: Mapping[str, Any], section: str = "") -> Self:
        """Validate `values`. Errors name the place as a dotted key below `section`."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            problems = [_describe(cls, problem, section) for problem in error.errors()]
            raise InputError("; ".join(problems[:3])) from None


def _describe(root: type[Settings], problem: Mapping[str, Any], section: str) -> str:
    place = ".".join(str(part) for part in (section, *problem["loc"]) if part != "")
    if problem["type"] == "extra_forbidden":
        key, known = str(problem["loc"][-1]), dict(_keys_below(root, section))
        hint = f"Did you mean '{known[key]}'?" if key in known else suggestion(key, known)
        return f"unknown key '{place}'. {hint}"
    if problem["type"] == "missing":
        return f"'{place}' is missing"
    if problem["type"] == "value_error":
        return f"{place}: {problem['ctx']['error']}" if place else str(problem["ctx"]["error"])
    return f"{place}: {problem['msg'].lower()}, not {problem['input']!r}"


def _keys_below(annotation: Any, place: str) -> Iterator[tuple[str, str]]:
    """Each key's name, and its dotted place."""
    if isinstance(annotation, type) and issubclass(annotation, Settings):
        for name, field in annotation.model_fields.items():
            dotted = f"{place}.{name}".lstrip(".")
            yield from _keys_below(field.annotation, dotted)
            yield name, dotted
    item = ".*" * (typing.get_origin(annotation) in (dict, tuple, list))
    for inner in typing.get_args(annotation):
        yield from _keys_below(inner, place + item)


def default_tag(key: str, tag: str) -> BeforeValidator:
    """For a union of settings told apart by `key`: the member meant when it is left out."""
    return BeforeValidator(
        lambda values: {key: tag, **values} if isinstance(values, dict) else values
    )
