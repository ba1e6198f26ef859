"""The records of the file format, and the migrations between its versions.

Run this file to list the records of a version that is not yet released.
"""

import json
from pathlib import Path

import pytest

import nonparsel  # noqa: F401  (registers the records)
from nonparsel._runtime.stored import CLASSES, stored_fields
from nonparsel._saving import archive
from nonparsel._saving.codec import Decoder, records_in
from nonparsel._saving.migrations import VERSION, migrate

HERE = Path(__file__).parent
FILES = sorted(HERE.glob("version-*/**/*.nps"))
RELEASED = (1, 2)


def listed(version):
    return json.loads((HERE / f"version-{version}" / "records.json").read_text())


def current():
    return {name: list(stored_fields(CLASSES[name])) for name in sorted(CLASSES)}


def decoded(file):
    version, tree, arrays = archive.read(file)
    return version, Decoder(arrays)(tree)


def test_no_record_changes_without_a_new_version():
    assert current() == listed(VERSION), "See 'Changing what is saved' in the docs."


@pytest.mark.parametrize("file", FILES, ids=lambda p: str(p.relative_to(HERE)))
def test_migration_fills_every_field(file):
    """No old file may lean on a default, which could change what it means."""
    version, root = decoded(file)
    before, after = listed(version), current()
    for record in records_in(root):
        assert sorted(record.fields) == sorted(before[record.name])
    migrate(root, version)
    for record in records_in(root):
        assert sorted(record.fields) == sorted(after[record.name])


@pytest.mark.parametrize("version", RELEASED)
def test_every_released_record_is_in_a_file(version):
    roots = [root for found, root in map(decoded, FILES) if found == version]
    assert {r.name for r in records_in(tuple(roots))} == set(listed(version))


if __name__ == "__main__":
    target = HERE / f"version-{VERSION}" / "records.json"
    if VERSION in RELEASED:
        raise SystemExit(f"Version {VERSION} is released: add a migration first.")
    lines = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in current().items())
    target.parent.mkdir(exist_ok=True)
    target.write_text("{\n" + ",\n".join(lines) + "\n}\n")
