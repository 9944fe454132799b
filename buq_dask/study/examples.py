"""The example studies, which a wheel carries inside the package and a checkout at its top."""

from pathlib import Path

from buq_dask.errors import BadInput, suggest

_IN_WHEEL = Path(__file__).parent / "configs"
FOLDER = _IN_WHEEL if _IN_WHEEL.is_dir() else Path(__file__).parents[2] / "configs"


def write_example(name: str, folder: Path) -> Path:
    known = {path.stem: path for path in sorted(FOLDER.glob("*.yaml"))}
    example = known.get(name.removesuffix(".yaml"))
    if example is None:
        raise BadInput(f"There is no example study '{name}'. {suggest(name, known)}")
    return write_new(folder / example.name, example.read_bytes())


def write_new(target: Path, content: bytes) -> Path:
    try:
        with target.open("xb") as file:
            file.write(content)
    except FileExistsError:
        raise BadInput(f"{target} already exists, and was not changed. Move it first.") from None
    except OSError as error:
        raise BadInput(
            f"{target} cannot be written: {error.strerror}. Use another folder."
        ) from None
    return target
