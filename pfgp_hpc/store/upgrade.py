"""Make a record that was read from format 1 or 2 into one of today's format."""

from typing import Any

from pfgp_hpc.outputs import OutputNames
from pfgp_hpc.privacy import Secrets
from pfgp_hpc.store.record import MODEL_CHANGES, READS_OUTPUT_0, TAKES_DATA_AS_EXACT, Record
from pfgp_hpc.store.redaction import new_salt, stored_settings, stored_text


def upgrade(record: Record) -> None:
    if "salt" in record.starts[-1]:  # A salvaged record does not know its version.
        return
    salt, starts, record.starts = new_salt(), record.starts, []
    for start in starts:
        settings = start["settings"]
        model = settings.get("model", {})
        _conceal(record, Secrets(model))
        names = OutputNames.parse(_listed(model.get("outputs"))) or record.output_names
        if names and names.parts[0].size:
            settings = settings | {"failure": _reading_element_0(settings["failure"], names)}
        text = stored_text(start["text"], settings)
        changed: dict[str, Any] = {
            "settings": stored_settings(settings, salt),
            "text": text,
            "salt": salt,
        }
        if any("data" in table for table in settings["inputs"]):
            changed[TAKES_DATA_AS_EXACT] = True
        record.apply({"start": start | changed})
    if record.evaluations.output.shape[1] > 1:
        record.values[READS_OUTPUT_0] = True
    if edits := [each for each in record.values.pop("model_versions", []) if each["edited"]]:
        record.values[MODEL_CHANGES] = [
            {"changed": each["edited"], "answers": each["answers"], "repeated": 0} for each in edits
        ]


def _reading_element_0(failure: dict[str, Any], names: OutputNames) -> dict[str, Any]:
    """A [failure] table that says so wherever those formats took it without being told."""
    for key in ("any", "all"):
        if failure.get(key):
            return failure | {key: [_reading_element_0(part, names) for part in failure[key]]}
    name = " ".join(str(failure.get("name", "")).split())
    is_named = names.find(name) or name in names.titles
    return failure if is_named or failure.get("output") is not None else failure | {"output": 0}


def _listed(outputs: str | list[str] | None) -> list[str]:
    return [outputs] if isinstance(outputs, str) else outputs or []


def _conceal(record: Record, secrets: Secrets) -> None:
    """What a server printed was stored with any secrets of its command, and at first of `env`."""
    for runs in map(record.runs, record.tables):
        for column in (runs.reason, runs.log):
            column[runs.crashed] = [*map(secrets.conceal, column[runs.crashed])]
    for session in record.values.get("sessions", []):
        if "error" in session:
            session["error"] = secrets.conceal(session["error"])
        if "warnings" in session:
            session["warnings"] = [*map(secrets.conceal, session["warnings"])]
