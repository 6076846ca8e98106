"""Validation of hand-written documents, with errors that name the place and suggest a key."""

from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator
from pydantic_core import ErrorDetails

from equivar.errors import InputError, suggestion


class Section(BaseModel):
    """A table of a file or request: frozen, finite, and without unknown keys."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )

    @model_validator(mode="before")
    @classmethod
    def _refuse_flags_as_numbers(cls, data: Any) -> Any:
        if isinstance(data, dict):
            for key, field in cls.model_fields.items():
                kind = str(field.annotation)
                if isinstance(data.get(key), bool) and "bool" not in kind and "Literal" not in kind:
                    raise ValueError(f"{key} cannot be true or false")
        return data


Document = TypeVar("Document", bound=BaseModel)


def validate(model: type[Document], data: Mapping[str, Any], origin: str) -> Document:
    """`data` as a `model`, or an `InputError` with every problem, each starting with `origin`."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise InputError(*(_describe(model, origin, item) for item in error.errors())) from None


def _describe(model: type[BaseModel], origin: str, item: ErrorDetails) -> str:
    place = list(item["loc"])
    if item["type"] == "extra_forbidden":
        key = str(place.pop())
        cause = f'unknown key "{key}".{suggestion(key, _keys_at(model, place))}'
    elif item["type"] == "missing":
        cause = f'the key "{place.pop()}" is missing.'
    else:
        cause = item["msg"].removeprefix("Value error, ").rstrip(".")
        shown = "" if isinstance(item["input"], dict | list) else f" (found {item['input']!r})"
        cause = f"{cause[0].lower()}{cause[1:]}{shown}."
    path = "".join(f" #{part + 1}" if isinstance(part, int) else f".{part}" for part in place)
    return f"{origin}, {path.lstrip('. ')}: {cause}" if place else f"{origin}: {cause}"


def _keys_at(model: type[BaseModel], place: list[int | str]) -> set[str]:
    """The keys allowed in the table at `place`; in a union, those of any member."""
    root = model.model_json_schema()

    def tables(schema: Mapping[str, Any]) -> list[Mapping[str, Any]]:
        if "$ref" in schema:
            return tables(root["$defs"][schema["$ref"].rpartition("/")[2]])
        inner = [*schema.get("anyOf", []), *schema.get("oneOf", [])]
        inner += [schema[key] for key in ("items", "additionalProperties") if key in schema]
        found = [table for part in inner if isinstance(part, dict) for table in tables(part)]
        return [schema, *found] if "properties" in schema else found

    current = tables(root)
    for part in place:
        fields = [table["properties"][part] for table in current if part in table["properties"]]
        current = [table for field in fields for table in tables(field)] or current
    return {key for table in current for key in table["properties"]}
