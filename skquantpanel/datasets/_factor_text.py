"""From a factor file's bytes to its text: archives, encodings and files of the wrong kind."""

import codecs
import io
import re
import zipfile
import zlib
from pathlib import Path, PurePosixPath

MAX_BYTES = 256 * 2**20

_SAVE_AS_CSV = "save the sheet as CSV, or use the original download"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": f"an Excel workbook (.xls); {_SAVE_AS_CSV}",
    b"\x1f\x8b": "a gzip archive; unpack it first",
    b"PK\x03\x04": "a zip archive inside another; unpack it first",
    b"%PDF": "a PDF document; download the CSV version",
}
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ZIP_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    NotImplementedError,
    OverflowError,
    ValueError,
)


class FactorFileError(ValueError):
    """A fault in a factor file, described with its cause and what to do about it."""


def read_bytes(path: Path) -> bytes:
    """Read a file, refusing one that is too large to be a factor file."""
    if path.stat().st_size > MAX_BYTES:
        raise FactorFileError(f"the file is over the limit of {MAX_BYTES:,} bytes; split it.")
    return path.read_bytes()


def is_zip(content: bytes) -> bool:
    """Tell a zip archive by its first bytes, whatever the file is called."""
    return content.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def to_text(content: bytes) -> str:
    """Unpack and decode, giving text whose lines end in a line feed."""
    if is_zip(content):
        content = _unzip(content)
    for signature, advice in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise FactorFileError(f"this is {advice}.")
    # Titles may be in any code page. A replaced byte is an error only where it is data.
    text = content.decode(_encoding(content), errors="replace").replace("\ufeff", "")
    text = re.sub(r"\r{1,2}\n|\r", "\n", text).rstrip("\x1a")
    if not text.strip():
        raise FactorFileError("the file is empty; download it again.")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise FactorFileError(f"line {line} holds binary data, not text; {_SAVE_AS_CSV}.")
    if re.match(r"\s*<[!?a-zA-Z]", text):
        raise FactorFileError(
            "this is an HTML or XML page, perhaps an error page from a failed download; "
            "download the CSV or zip file again."
        )
    return text


def _encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    start = content[:200]
    if start[1::2].count(0) > len(start) / 3:
        return "utf-16-le"
    if start[::2].count(0) > len(start) / 3:
        return "utf-16-be"
    return "utf-8"


def _unzip(content: bytes) -> bytes:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            member = _data_member(archive)
            # Asking for the declared size bounds the work even if that size is false.
            with archive.open(member) as file:
                return file.read(member.file_size + 1)
    except FactorFileError:
        raise
    except _ZIP_DAMAGE as error:
        raise FactorFileError(
            f"the zip archive is damaged or truncated ({error}); download it again."
        ) from error


def _data_member(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    if {"[Content_Types].xml", "xl/workbook.xml", "mimetype"} & set(archive.namelist()):
        raise FactorFileError(f"this is a spreadsheet workbook (.xlsx or .ods); {_SAVE_AS_CSV}.")
    files = [
        member
        for member in archive.infolist()
        if not member.filename.endswith("/")
        and not PurePosixPath(member.filename).name.startswith(".")
    ]
    files = [member for member in files if member.filename.lower().endswith(".csv")] or files
    if len(files) != 1:
        raise FactorFileError(
            f"the zip archive must hold one CSV file, but holds {len(files)} "
            f"{[member.filename for member in files[:5]]}; unpack it and pass the file you want."
        )
    (member,) = files
    if member.file_size > MAX_BYTES:
        raise FactorFileError(
            f"the zip archive unpacks to {member.file_size:,} bytes, over the limit of "
            f"{MAX_BYTES:,}; check that it is a factor file."
        )
    # zipfile cannot bound the memory that the other methods use.
    encrypted = member.flag_bits & 1
    if encrypted or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise FactorFileError(
            "the zip archive is encrypted or uses an unusual compression; unpack it first."
        )
    return member
