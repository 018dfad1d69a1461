"""Saving and loading a design. docs/format.md describes the file."""

import json
from pathlib import Path

from control_rcorp.errors import FalseCertificateError, ModelError, RcorpError, SizeError
from control_rcorp.export.decoding import regulator_from
from control_rcorp.export.encoding import FORMAT, VERSION, record_of
from control_rcorp.loop.closed_loop import loop_of
from control_rcorp.regulator import Regulator
from control_rcorp.support import files
from control_rcorp.support.files import PathLike
from control_rcorp.support.guard import guarded

MOST_BYTES = 500_000_000  # some 100,000 vehicles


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
    target, text = files.checked_path(path, "path"), _text(record_of(regulator)) + "\n"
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
        If it has over 500 MB.

    See Also
    --------
    save
    """
    source = files.checked_path(path, "path")
    name, record = repr(str(source)), _parsed(source)
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise _foreign(source, f'it lacks "format": "{FORMAT}"')
    if type(version := record.get("version")) is int and version > VERSION:
        raise ModelError(
            f"{name} has format version {version}, and this control_rcorp reads up to {VERSION}. "
            "Upgrade the library to open the newer file."
        )
    try:
        return regulator_from(record)
    except FalseCertificateError:
        raise FalseCertificateError(
            f"The certificate in {name} does not prove its gains on its network, so the file was "
            'changed or damaged. To study edited gains, set "certificate" to null.'
        ) from None
    except (RcorpError, TypeError) as error:
        raise ModelError(f"{name} is damaged. {error} Mend that entry, or save it again.") from None


def _text(value: object, indent: str = "") -> str:
    """Write JSON with a line for each entry, so that a matrix stays on one."""
    inner = indent + " "
    if isinstance(value, dict) and value:
        lines = (f'{inner}"{key}": {_text(entry, inner)}' for key, entry in value.items())
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[\n" + ",\n".join(inner + _text(entry, inner) for entry in value) + f"\n{indent}]"
    return json.dumps(value)


def _parsed(path: Path) -> object:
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
                raise _foreign(path, "it is not JSON" if first or any(head) else "it is empty")
            data = head + file.read(MOST_BYTES)
    try:
        return json.loads(data, object_pairs_hook=_entries)
    except RecursionError:
        raise _foreign(path, "it is nested too deeply") from None
    except ValueError as error:
        raise ModelError(
            f"{str(path)!r} is damaged or cut short, since it is not valid JSON: {error!s:.150}. "
            "Mend it there, or save it again."
        ) from None


def _entries(pairs: list[tuple[str, object]]) -> dict[str, object]:
    entries: dict[str, object] = {}
    for key, value in pairs:
        if key in entries:
            raise ValueError(f"the key {key!r:.40} comes twice")
        entries[key] = value
    return entries


def _foreign(path: Path, reason: str) -> ModelError:
    return ModelError(
        f"{str(path)!r} is not a saved design: {reason}. load opens only what save has written."
    )
