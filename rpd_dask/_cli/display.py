"""Results in words, for people."""

from .._summary_text import describe_input, format_p_values
from .._text import printable
from .runner import Result

_MAX_ALERTS = 100  # Of each kind.
_MAX_INCIDENTS = 20


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else ""
    text = f"{value:.4g}" if isinstance(value, float) else "" if value is None else str(value)
    return printable(text).replace("\n", "\\n")


def format_table(rows: list[dict[str, object]]) -> str:
    """Columns that are empty throughout are left out."""
    columns = [[name, *(_cell(row[name]) for row in rows)] for name in (rows[0] if rows else ())]
    padded = [
        [cell.ljust(max(map(len, cells))) for cell in cells] for cells in columns if any(cells[1:])
    ]
    return "\n".join("  ".join(line).rstrip() for line in zip(*padded, strict=True))


def _threshold(result: Result) -> list[str]:
    if "groups" in result:
        return [f"Each of {result['groups']:,} groups is its own reference."]
    if "threshold" in result:
        level = f"{result['threshold']:.4g}" if result["threshold"] else "0, which flags nothing"
        return [f"Threshold {level}, by the {result['rule']} rule. {result['reason']}"]
    return []


def _alerts(result: Result, most: int) -> list[str]:
    """The first of each kind, so that many of one cannot hide the others."""
    if not result["n_alerts"]:
        return ["The latest data has no alerts."]
    counts = ", ".join(f"{kind} {count:,}" for kind, count in result["alert_counts"].items())
    names = _names_to_show(result["alerts"][0])
    rows = [
        {name: alert[name] for name in names}
        for kind in result["alert_counts"]
        for alert in [each for each in result["alerts"] if each["kind"] == kind][:most]
    ]
    more = result["n_alerts"] - len(rows)
    headline = f"Alerts in the latest data: {counts}." + (" alerts.csv has all." if more else "")
    return [headline, format_table(rows)] if rows else [headline]


def _names_to_show(alert: Result) -> list[str]:
    """Where there is no id or date, the other labels must tell which curve it is."""
    labels = list(alert)[4 : list(alert).index("depth")]
    named = alert["id"] is not None or alert["date"] is not None
    return ["id", "date", *([] if named else labels), "kind", "reason"]


def format_update(result: Result) -> str:
    done = result["update"]
    lines = ["Nothing is new: the run is up to date."]
    if covered := done["curves_scored"]:
        lines = describe_input(result)
        lines.append(f"This update covered {covered:,} curves and flagged {done['outliers']:,}.")
    return "\n".join([*lines, "", *_alerts(result, _MAX_ALERTS), "", *_whereabouts(result)])


def _incidents(title: str, rows: list[Result]) -> list[str]:
    shown = [
        {key: row[key] for key in ("id", "kind", "closed", "reason")}
        for row in rows[:_MAX_INCIDENTS]
    ]
    more = [f"And {len(rows) - len(shown):,} more, in incidents.csv."] * (len(rows) > len(shown))
    return [f"{title}: {len(rows):,}", format_table(shown), *more, ""] if rows else []


def _still_open(result: Result) -> str:
    muted = sum(row["muted"] and row["closed"] is None for row in result["incidents"])
    count = f"{result['n_open_incidents']:,}" + (f", of which {muted:,} muted" if muted else "")
    return f"Open incidents on {result['last_date']}: {count}."


def format_monitor(result: Result) -> str:
    is_new = "update" not in result or result["update"]["curves_scored"]
    lines = describe_input(result) if is_new else ["There are no new readings."]
    news = [*_incidents("Opened", result["opened"]), *_incidents("Closed", result["closed"])]
    news = news or ["No incident has opened or closed.", ""]
    return "\n".join([*lines, "", *news, _still_open(result), *_whereabouts(result)])


def format_accept(result: Result) -> str:
    return f"The state of {result['last_date']} is now the normal one.\n{_still_open(result)}"


def format_decision(result: Result) -> str:
    muted = [
        {"muted id": name or "(the fleet)", "until": until or "for good"}
        for name, until in result["muted"].items()
    ]
    return "\n".join([*([format_table(muted), ""] if muted else []), _still_open(result)])


def format_forget(result: Result) -> str:
    counts = ", ".join(f"{name} {count:,}" for name, count in result["forgotten"].items())
    return "\n".join([f"Removed: {counts}.", *_whereabouts(result)])


def _whereabouts(result: Result) -> list[str]:
    page = "; open report.html there." if "reproduce" in result else ""
    return [f"Results are in {result['output']}{page}"]


def format_scores(result: Result) -> str:
    lines = describe_input(result)
    flagged = "" if result["n_outliers"] is None else f"; flagged: {result['n_outliers']:,}"
    lines.append(
        f"{result['n_scored']:,} curves of {result['n_points']:,} points have a depth{flagged}."
    )
    lines += [*_threshold(result), "", "Least deep:", format_table(result["least_deep"])]
    if result.get("latest", {}).get("scope", {}).get("dates") or "update" in result:
        lines += ["", *_alerts(result, 0)] if "alerts" in result else []
    if faults := result.get("faults"):
        lines += [
            "",
            f"Found {faults['found']} of {faults['planted']} planted faults, "
            f"among the {faults['among']:,} least deep curves.",
        ]
    lines += ["", result["suggestion"]] if "suggestion" in result else []
    lines += ["", *_whereabouts(result)] if "output" in result else []
    return "\n".join(lines)


def format_ingest(result: Result) -> str:
    return "\n".join([*describe_input(result), f"Curves are in {result['output']}"])


def format_fit(result: Result) -> str:
    skipped = [f"Skipped {name!r}: {why}" for name, why in result.get("skipped_groups", {}).items()]
    return "\n".join([*_threshold(result), *skipped, f"The model is in {result['output']}"])


def format_classes(result: Result) -> str:
    counts = format_table(
        [{"class": name, "curves": count} for name, count in result["classes"].items()]
    )
    unscored = (
        f"Curves with gaps, and so no class: {result['n_unscored']:,}.\n"
        if result["n_unscored"]
        else ""
    )
    return f"{counts}\n\n{unscored}Classes are in {result['output']}"


def format_comparison(result: Result) -> str:
    found = format_p_values(result["pvalue"], result["method"], result["permutation_pvalue"])
    headline = f"H = {result['statistic']:.4g}, df = {result['df']}, {found}"
    return "\n\n".join(
        [headline, *(format_table(result[key]) for key in ("groups", "pairwise") if result[key])]
    )


def format_info(result: Result, indent: str = "") -> str:
    if result.get("kind") == "run":
        return format_scores(result)
    lines = []
    for key, value in result.items():
        if isinstance(value, dict) and value:
            lines += [f"{indent}{key}:", format_info(value, indent + "  ")]
        elif value not in (None, [], {}):
            lines.append(
                f"{indent}{key}: {', '.join(map(str, value)) if isinstance(value, list) else value}"
            )
    return "\n".join(lines)
