"""The mark of alerts that are published, but that their command has yet to report."""

import json

from ..._io.store.staging import Staging
from ..folder.drafts import Drafts
from ..folder.record import AlertScope, RunRecord

_UNREPORTED = "unannounced.json"


def _unreported_scopes(staging: Staging) -> list[AlertScope]:
    mark = staging.hidden / _UNREPORTED
    return json.loads(mark.read()) if mark.exists() else []


def mark_unreported(staging: Staging, record: RunRecord) -> None:
    scopes = [*_unreported_scopes(staging), record.alert_scope]
    (staging.hidden / _UNREPORTED).write(json.dumps(scopes).encode())


def has_unreported_alerts(drafts: Drafts) -> bool:
    """Tell whether the command that published the alerts died before it could tell of them."""
    return drafts.finished.alert_scope in _unreported_scopes(drafts.staging)


def mark_reported(staging: Staging) -> None:
    (staging.hidden / _UNREPORTED).remove()
