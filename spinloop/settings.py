"""The base of every record of settings: frozen, self-validating, with errors that name the mend."""

import warnings
from collections.abc import Mapping
from functools import cache
from typing import Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from spinloop import units
from spinloop.errors import InputError, InputWarning, unknown

_SYNONYMS = {"axial": "transverse", "transversal": "transverse", "fwe": "bonferroni", "ar(1)": "ar1"}


class Settings(BaseModel):
    """Raises `InputError` for an unknown key or a value out of range.

    A number may be given as text with a unit, such as "30ms". A field's own unit is the first word of its description,
    or the end of its name (`_deg`, `_ppm`).
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**_as_meant(type(self), values))
        except ValidationError as error:
            # A value that stands for a pair, or that fits none of several types, fails more than once.
            causes = {tuple(filter(str.isidentifier, map(str, item["loc"][:3]))): item for item in error.errors()[::-1]}
            said = dict.fromkeys(_explain(type(self), item) for item in list(causes.values())[::-1])
            raise InputError(" ".join(list(said)[:3])) from None

    # Keeps pydantic from calling this __init__ for nested records, whose errors would lose their path.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @model_validator(mode="before")
    @classmethod
    def _typed(cls, values: Any) -> Any:
        return _as_meant(cls, values) if isinstance(values, dict) else values

    def warn_of_idle(self, reasons: Mapping[str, object], usual: "Settings | None" = None, table: str = "") -> None:
        """Warn of each key that has a reason to have no effect, unless it is at its default, or as in `usual`."""
        for key, reason in reasons.items():
            default = getattr(usual, key) if usual else type(self).model_fields[key].default
            if reason and getattr(self, key) != default:
                warnings.warn(f"{table}{key} has no effect, since {reason}.", InputWarning, stacklevel=3)


def _leaves(annotation: Any) -> set[Any]:
    """The plain types and the literal values that an annotation allows."""
    if get_origin(annotation) is Literal:
        return set(get_args(annotation))
    parts = [part for part in get_args(annotation) if isinstance(part, type) or get_origin(part)]
    return set().union(*map(_leaves, parts)) if get_origin(annotation) else {annotation}


@cache
def _field(model: type[BaseModel], key: str) -> tuple[set[Any], str]:
    """What a field takes, and its unit."""
    field = model.model_fields[key]
    words = [key.rpartition("_")[2], *(field.description or "").replace(",", " ").replace(";", " ").split()[:1]]
    return _leaves(field.annotation), next((word for word in words if word in units.UNITS), "")


def _as_meant(model: type[BaseModel], values: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _meant(key, own, *_field(model, key)) if key in model.model_fields else own for key, own in values.items()
    }


def _meant(key: str, value: Any, kinds: set[Any], unit: str) -> Any:
    if isinstance(value, bool) and kinds & {int, float} and bool not in kinds:
        raise InputError(f"'{key}' is {str(value).lower()}. Give a number.")
    if isinstance(value, list | tuple):
        return type(value)(_meant(key, own, kinds, unit) for own in value) if type(value) in (list, tuple) else value
    if isinstance(value, dict) and unit:
        return {name: _meant(name, own, kinds - {str}, unit) for name, own in value.items()}
    if not isinstance(value, str):
        return value
    word = value.strip().lower().replace("_", "-")
    if (word := _SYNONYMS.get(word, word)) in kinds:
        return word
    if not kinds & {int, float} or (str in kinds and float not in kinds):
        return value
    if len(parts := units.factors(value)) > 1 and str not in kinds:
        return _meant(key, parts, kinds, unit)
    try:
        return value if (found := units.number(value, unit)) is None else found
    except ValueError as error:
        if str in kinds:
            return value
        raise InputError(f"'{key}' is '{value}': {error}.") from None


def _likely(model: type[BaseModel], key: str, error: Mapping[str, Any]) -> str:
    """The unit in which a number that is out of range would be within it."""
    limits, value, (kinds, unit) = error.get("ctx", {}), error["input"], _field(model, key)
    if float not in kinds or not isinstance(value, int | float) or not limits.keys() & {"le", "lt", "ge", "gt"}:
        return ""
    (kind, limit), *_ = limits.items()
    for other in units.LIKELY.get(unit, ()):
        meant = units.number(f"{value:g}{other}", unit) or 0
        if (meant <= limit) == (kind in ("le", "lt")) and (other != "%" or limit <= 1):
            return f" If you mean {value:g} {other}, write {value:g}{other} or {meant:g}."
    return ""


def _nested(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_nested, get_args(annotation))), None)


def _explain(model: type[BaseModel], error: Mapping[str, Any]) -> str:
    path: list[str] = []
    description, owner = None, model
    for part in error["loc"]:
        if part in model.model_fields:
            path.append(part)
            field = model.model_fields[part]
            description, owner, model = field.description, model, _nested(field.annotation) or model
    key = ".".join(path)
    if error["type"] == "extra_forbidden":
        where = f"setting in [{key}]:" if key else "setting"
        return str(unknown(where, str(error["loc"][-1]), model.model_fields))
    note = f" ({description})" if description else ""
    if error["type"] == "missing":
        return f"'{key}'{note} lacks a value."
    if error["type"] == "value_error":
        return f"{key + ': ' if key else ''}{error['ctx']['error']}"
    likely = _likely(owner, path[-1], error) if path else ""
    return f"'{key}'{note} is {error['input']!r}: {error['msg'].replace('Input should', 'it should')}.{likely}"


Named = TypeVar("Named", bound=type[Settings])


def register(registry: dict[str, Any], record: Named, base: type[Settings]) -> Named:
    """Add a user's subclass of `base` under its `name`. It may replace an earlier one of theirs, but no built-in."""
    name = getattr(record, "name", None)
    if not (isinstance(record, type) and issubclass(record, base) and isinstance(name, str)):
        raise InputError(f'Give a subclass of {base.__name__} that has a name, as in: name = "mine"')
    if name == "auto" or (name in registry and registry[name].__module__.startswith("spinloop.")):
        raise InputError(f"'{name}' is the name of a built-in {base.__name__}. Choose another.")
    registry[name] = record
    return record


def versioned(tables: Mapping[str, Any], newest: int, file: object) -> dict[str, Any]:
    """The tables of a TOML file without their `format` key, which must be one that this release reads."""
    rest = dict(tables)
    version = rest.pop("format", 1)
    if type(version) is not int or version < 1:
        raise InputError(f"{file} has format {version!r}. Write it as a whole number, such as: format = 1")
    if version > newest:
        raise InputError(f"{file} has format {version!r}, and this spinloop reads up to {newest}. Upgrade it.")
    return rest
