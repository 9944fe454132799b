"""Read a YAML file into a pydantic class, with errors that name the file and the key."""

from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator
from ruamel.yaml import YAML, YAMLError

from buq_dask.errors import BadInput, suggest


class Section(BaseModel):
    """A mapping in a user's file. An unknown key is an error that suggests the nearest one."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, dict):
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in given:
                if key not in known:
                    raise ValueError(f"unknown key '{key}'. {suggest(key, known)}")
        return given


S = TypeVar("S", bound=BaseModel)


def read_yaml(path: Path) -> Any:
    try:
        return YAML(typ="safe", pure=True).load(path)
    except (OSError, YAMLError) as error:
        raise BadInput(f"{path}: {error}") from None


def validate(schema: type[S], given: Any, origin: str) -> S:
    """`given` as a `schema`. `origin` names its file, or its argument, in messages."""
    try:
        return schema.model_validate(given)
    except ValidationError as error:
        faults = (
            f"{origin}: {'.'.join(map(str, fault['loc']))}: {fault['msg']}"
            for fault in error.errors()
        )
        raise BadInput("\n".join(faults)) from None


def load(schema: type[S], path: Path) -> S:
    return validate(schema, read_yaml(path), str(path))
