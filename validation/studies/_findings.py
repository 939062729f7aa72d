"""What a study returns, and how it is written to a folder."""

from __future__ import annotations

import hashlib
import io
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from mesmodel.errors import CaseError
from mesmodel.wording import listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEDGER = ".written"  # a digest of each file written, so that a rerun replaces only those


class Claim(NamedTuple):
    """What a paper says beside what we measure."""

    subject: str
    claimed: str
    measured: str


@dataclass
class Findings:
    """Tables and figures by file name, without the ending."""

    claims: list[Claim] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    figures: dict[str, Figure] = field(default_factory=dict)

    def save(self, folder: str | Path, overwrite: bool = False) -> list[Path]:
        """Write claims.csv, a CSV file for each table and a PNG file for each figure."""
        folder = Path(folder)
        prepare_folder(folder, overwrite)
        claims = pd.DataFrame(self.claims, columns=Claim._fields).set_index("subject")
        tables = {"claims": claims, **self.tables}
        files = {f"{name}.csv": table.to_csv().encode() for name, table in tables.items()}
        files |= {f"{name}.png": _picture(figure) for name, figure in self.figures.items()}
        ledger = sorted(_written(folder) | set(map(_digest, files.values())))
        try:
            for name, content in {_LEDGER: "\n".join(ledger).encode(), **files}.items():
                draft = folder / f".{name}.{os.getpid()}"
                draft.write_bytes(content)
                draft.replace(folder / name)
        except OSError as error:
            raise _unwritable(folder, error) from None
        return [folder / name for name in files]


def prepare_folder(folder: Path, overwrite: bool = False) -> None:
    """Make the folder. Refuse one with tables or pictures that are not a study's own, unchanged."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        at_risk = [path for path in sorted(folder.iterdir()) if path.suffix in (".csv", ".png")]
        own = _written(folder)
        others = [path.name for path in at_risk if _digest(path.read_bytes()) not in own]
    except OSError as error:
        raise _unwritable(folder, error) from None
    if others and not overwrite:
        raise CaseError(
            f"{folder} holds {listing(others)}, which a study could replace. "
            "Choose another folder, or ask to overwrite."
        )


def _unwritable(folder: Path, error: OSError) -> CaseError:
    return CaseError(f"Cannot write to {folder}: {error.strerror}. Choose another folder.")


def _written(folder: Path) -> set[str]:
    ledger = folder / _LEDGER
    return set(ledger.read_text(errors="replace").split()) if ledger.is_file() else set()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _picture(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130, bbox_inches="tight")
    return buffer.getvalue()
