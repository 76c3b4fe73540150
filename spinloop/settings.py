"""The base of every record of settings: frozen, self-validating, with errors that name the mend."""

from collections.abc import Mapping
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from spinloop.errors import InputError, unknown


class Settings(BaseModel):
    """Raises `InputError` for an unknown key or a value out of range."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InputError(" ".join(_explain(type(self), item) for item in error.errors()[:3])) from None

    # Keeps pydantic from calling this __init__ for nested records, whose errors would lose their path.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]


def _nested(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_nested, get_args(annotation))), None)


def _explain(model: type[BaseModel], error: Mapping[str, Any]) -> str:
    path: list[str] = []
    description = None
    for part in error["loc"]:
        if part in model.model_fields:
            path.append(part)
            field = model.model_fields[part]
            description, model = field.description, _nested(field.annotation) or model
    key = ".".join(path)
    if error["type"] == "extra_forbidden":
        where = f"setting in [{key}]:" if key else "setting"
        return str(unknown(where, str(error["loc"][-1]), model.model_fields))
    note = f" ({description})" if description else ""
    if error["type"] == "missing":
        return f"'{key}'{note} lacks a value."
    if error["type"] == "value_error":
        return f"{key + ': ' if key else ''}{error['ctx']['error']}"
    return f"'{key}'{note} is {error['input']!r}: {error['msg'].replace('Input should', 'it should')}."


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
