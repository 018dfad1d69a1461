"""Saving and loading a design. docs/format.md describes the file."""

import json
from pathlib import Path

from control_rcorp.errors import (
    FalseCertificateError,
    ModelError,
    OversizedError,
    RcorpError,
    SizeError,
)
from control_rcorp.export import json_text
from control_rcorp.export.decoding import regulator_from
from control_rcorp.export.encoding import FORMAT, VERSION, record_of
from control_rcorp.export.entries import EntryError, plain_numbers
from control_rcorp.loop.closed_loop import loop_of
from control_rcorp.regulator import Regulator
from control_rcorp.support import files
from control_rcorp.support.files import PathLike
from control_rcorp.support.guard import guarded

MOST_BYTES = 500_000_000  # some 100,000 vehicles
ENCODER = json.JSONEncoder(default=plain_numbers)  # which it calls for each array


@guarded
def save(regulator: Regulator, path: PathLike) -> None:
    """Write the whole design, exactly, to one JSON file that later versions will open.

    The file is replaced in one step, so a failure leaves an older one as it was.

    Parameters
    ----------
    regulator : Regulator
        Its network, gains, observers, limits and certificate are all kept.
    path : str or Path
        The file. Its folder must exist.

    See Also
    --------
    load, export_c

    Examples
    --------
    >>> import pathlib, tempfile
    >>> regulator = rc.design(rc.paper.example_6().network)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     rc.save(regulator, pathlib.Path(folder, "design.json"))
    ...     loaded = rc.load(pathlib.Path(folder, "design.json"))
    >>> loaded.radius_bound == regulator.radius_bound
    True
    """
    loop_of(regulator)
    target = files.checked_path(path, "path")
    text = _text(record_of(regulator)) + "\n"
    if len(text) > MOST_BYTES:
        raise SizeError(
            f"The file would have {len(text):,} bytes, and the limit is {MOST_BYTES:,}. Save the "
            "gains without their certificate: Regulator(regulator.network, regulator.gains)."
        )
    files.write_atomically({target: text})


@guarded
def load(path: PathLike) -> Regulator:
    """Read a file that `save` wrote. It runs no code, and checks the certificate again.

    Parameters
    ----------
    path : str or Path
        The file, in UTF-8, UTF-16 or UTF-32, with any line ends.

    Returns
    -------
    Regulator

    Raises
    ------
    ModelError
        If the file is missing, damaged, foreign or of a newer format, or if its certificate does
        not prove its gains.
    SizeError
        If it has over 500 MB, or describes a loop that is far too large.

    See Also
    --------
    save
    """
    source = files.checked_path(path, "path")
    name = repr(str(source))
    record, text = _parsed(source)
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise _foreign(source, f'it lacks "format": "{FORMAT}"')
    if isinstance(version := record.get("version"), int | float) and version >= VERSION + 1:
        raise ModelError(
            f"{name} has format version {version!s:.20}, and this control_rcorp reads up to "
            f"{VERSION}. Upgrade the library to open the newer file."
        )
    try:
        return regulator_from(record)
    except FalseCertificateError:
        raise FalseCertificateError(
            f"The certificate in {name} does not prove its gains on its network, so the file was "
            'changed or damaged. To study edited gains, set "certificate" to null.'
        ) from None
    except SizeError as error:
        raise OversizedError(f"{name} describes too large a loop. {error}") from None
    except MemoryError:
        raise OversizedError(
            f"{name} describes a loop that does not fit in memory. Check its links and internal "
            "models, or open it with more memory."
        ) from None
    except (RcorpError, TypeError) as error:
        line = json_text.line_of(text, error.steps) if isinstance(error, EntryError) else None
        raise ModelError(
            f"{name} is damaged{f' on line {line}' if line else ''}. {error} Mend that entry, or "
            "save it again."
        ) from None


def _text(value: object, indent: str = "") -> str:
    """Write JSON with a line for each entry, so that a matrix stays on one."""
    inner = indent + " "
    if isinstance(value, dict) and value:
        lines = (f'{inner}"{key}": {_text(entry, inner)}' for key, entry in value.items())
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[\n" + ",\n".join(inner + _text(entry, inner) for entry in value) + f"\n{indent}]"
    return ENCODER.encode(value)


def _parsed(path: Path) -> tuple[object, str]:
    with files.reporting("read", path):
        files.require_regular(path)
        with open(path, "rb") as file:
            if (size := path.stat().st_size) > MOST_BYTES:
                raise SizeError(
                    f"{str(path)!r} has {size:,} bytes, and the limit is {MOST_BYTES:,}. It is too "
                    "large to be a saved design: check the path."
                )
            head = file.read(4096)
            # Byte-order marks, the zeros of wide encodings and white space may come first.
            first = head.lstrip(b"\xef\xbb\xbf\xfe\xff\0 \t\r\n")[:1]
            if first not in (b"{", b"[") and (first or size == len(head) or not any(head)):
                raise _foreign(path, _not_json(head) if first or any(head) else "it is empty")
            data = head + file.read()
    try:
        return json_text.parsed(data)
    except RecursionError:
        raise _foreign(path, "it is nested too deeply") from None
    except ValueError as error:
        raise ModelError(
            f"{str(path)!r} is damaged or cut short, since it is not valid JSON: {error!s:.250}. "
            "Mend it there, or save it again."
        ) from None


def _not_json(head: bytes) -> str:
    text = head.decode(json.detect_encoding(head), "replace")
    return f"it is not JSON, since {json_text.found_at(text, len(text) - len(text.lstrip()))}"


def _foreign(path: Path, reason: str) -> ModelError:
    return ModelError(
        f"{str(path)!r} is not a saved design: {reason}. load opens only what save has written."
    )
