"""The base of everything that a config can set."""

import typing
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_serializer

from _somatozoo.errors import InputError, suggestion

Class = TypeVar("Class", bound=type)


class Settings(BaseModel):
    """Typed, immutable, and strict about unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    # Keys that a stored config does without, unless they are used. Its digest then stays the same.
    left_out_at_default: ClassVar[tuple[str, ...]] = ()

    @model_serializer(mode="wrap")
    def _without_unused_keys(self, serialise: Any) -> Any:
        values, fields = serialise(self), type(self).model_fields
        for key in self.left_out_at_default:
            if key in values and getattr(self, key) == fields[key].default:
                del values[key]
        return values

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
            choices = [getattr(each, "func", None) for each in field.metadata]
            members = [m for c in choices if isinstance(c, _Choice) for m in c.settings_types()]
            for member in members or [field.annotation]:
                yield from _keys_below(member, dotted)
            yield name, dotted
    item = ".*" * (typing.get_origin(annotation) in (dict, tuple, list))
    for inner in typing.get_args(annotation):
        yield from _keys_below(inner, place + item)


class Registry:
    """The classes of one kind of part, by the name that a config gives under `key`.

    A class is either its own settings, or names them in `settings_type`.
    """

    def __init__(self, part: str, key: str) -> None:
        self.part, self.key = part, key
        self.classes: dict[str, Any] = {}

    def add(self, name: str) -> Callable[[Class], Class]:
        """Return a class decorator that enters its class under this name."""

        def enter(cls: Class) -> Class:
            # A notebook may define its own class again, but no one may replace ours.
            if self.classes.get(name, cls).__module__ != cls.__module__:
                raise InputError(f"there is already a {self.part} named '{name}'")
            self.classes[name] = cls
            return cls

        return enter

    def choice(self, default: str) -> BeforeValidator:
        """Return the validator of a field that holds the settings of any of the classes."""
        return BeforeValidator(_Choice(self, default))


@dataclass(frozen=True)
class _Choice:
    registry: Registry
    default: str

    def settings_types(self) -> list[Any]:
        return [getattr(cls, "settings_type", cls) for cls in self.registry.classes.values()]

    def __call__(self, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        registry, values = self.registry, {self.registry.key: self.default, **values}
        if (name := str(values[registry.key])) not in registry.classes:
            raise ValueError(
                f"there is no {registry.part} '{name}'. {suggestion(name, registry.classes)} "
                "A class of your own must first be entered with zoo.register"
            )
        cls = registry.classes[name]
        return getattr(cls, "settings_type", cls).model_validate(values)
