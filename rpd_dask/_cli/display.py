"""Results in words, for people."""

from .._summary_text import describe_input, format_p_values
from .._text import pluralize, printable
from .runner import Result

_MAX_ALERTS = 100  # Of each kind.
_MAX_INCIDENTS = 20
_MAX_LABELS = 4
_MAX_UNFLAGGED = 5


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else ""
    text = f"{value:.4g}" if isinstance(value, float) else "" if value is None else str(value)
    return printable(text).replace("\n", "\\n")


def format_table(rows: list[dict[str, object]]) -> str:
    """Lay out rows as a table of text. Columns that are empty throughout are left out."""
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
    """Return a headline, and a table of the first alerts of each kind.

    That way, many of one kind cannot hide the others.
    """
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
    """Return the names of the columns to show for an alert.

    Where there is no id or date, the other labels must tell which curve it is.
    """
    labels = list(alert)[4 : list(alert).index("depth")]
    named = alert["id"] is not None or alert["date"] is not None
    return ["id", "date", *([] if named else labels), "kind", "reason"]


def _paragraphs(*parts: list[str]) -> str:
    return "\n\n".join("\n".join(lines) for lines in parts if lines)


def _whereabouts(result: Result) -> list[str]:
    if "output" not in result:
        return []
    if "reproduce" not in result:
        return [f"The scores are in {result['output']}"]
    table = "incidents.csv" if "incidents" in result else "outliers.csv"
    return [_open_report(result["output"], table)]


def _open_report(folder: str, table: str) -> str:
    return f"Open {folder}/report.html for pictures. {table}, beside it, has the list."


def format_update(result: Result) -> str:
    done, read = result["update"], ["Nothing is new: the run is up to date."]
    if covered := done["curves_scored"]:
        counts = (
            f"This update covered {pluralize(covered, 'curve')} and flagged {done['outliers']:,}."
        )
        read = [*describe_input(result), counts]
    return _paragraphs(_alerts(result, _MAX_ALERTS), read, _whereabouts(result))


def _incidents(title: str, rows: list[Result]) -> list[str]:
    shown = [
        {key: row[key] for key in ("id", "kind", "closed", "reason")}
        for row in rows[:_MAX_INCIDENTS]
    ]
    more = [f"And {len(rows) - len(shown):,} more, in incidents.csv."] * (len(rows) > len(shown))
    return [f"{title}: {len(rows):,}", format_table(shown), *more] if rows else []


def _still_open(result: Result) -> str:
    muted = sum(row["muted"] and row["closed"] is None for row in result["incidents"])
    count = f"{result['n_open_incidents']:,}" + (f", of which {muted:,} muted" if muted else "")
    return f"Open incidents on {result['last_date']}: {count}."


def format_monitor(result: Result) -> str:
    is_new = "update" not in result or result["update"]["curves_scored"]
    opened = _incidents("Incidents opened", [x for x in result["opened"] if x["event"] == "opened"])
    changed = _incidents(
        "Incidents changed", [x for x in result["opened"] if x["event"] != "opened"]
    )
    closed = _incidents("Incidents closed", result["closed"])
    return _paragraphs(
        opened,
        changed,
        closed,
        [] if opened or changed or closed else ["No incident has opened or closed."],
        describe_input(result) if is_new else ["There are no new readings."],
        [_still_open(result), *_whereabouts(result)],
    )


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


def _odd_curve(row: Result) -> Result:
    """Return the cells that tell which curve a row is, and why it is odd.

    Its labels are the columns before ``depth``.
    """
    names = list(row)
    labels, scores = names[: names.index("depth")], names[names.index("depth") :]
    hidden = {"gaps", "curve"} if {"id", "date"} <= set(labels) else {"gaps"}
    shown = [name for name in labels if name not in hidden][:_MAX_LABELS]
    why = f"oddest at {row['odd_at']}" if "odd_at" in scores and row["odd_at"] else ""
    if why and len(reason := scores[scores.index("odd_at") + 1 :]) > 2:
        observed, expected = (_cell(row[name]) for name in reason[1:3])
        why = f"{observed} at {row['odd_at']}, where {expected} was expected"
    return {name: row[name] for name in (*shown, "depth")} | {"why it is odd": why}


def _findings(result: Result) -> list[str]:
    curves, count = pluralize(result["n_scored"], "curve"), result["n_outliers"]
    if count is None:
        headline = f"Scored {curves}."
    else:
        headline = f"Flagged {f'{count:,}' if count else 'none'} of {curves} as odd."
    if len(sizes := result.get("outlier_types", ())) > 1:
        counts = ", ".join(f"{size:,}" for size in sizes[:-1])
        headline += f" They are of {len(sizes)} types, with {counts} and {sizes[-1]:,} of them."
    flagged = [row for row in result["least_deep"] if row.get("outlier")]
    if not (rows := flagged or result["least_deep"][:_MAX_UNFLAGGED]):
        return [headline]
    which = "The oddest" if flagged else "The least typical"
    return [f"{headline} {which}, by lowest depth:", format_table([*map(_odd_curve, rows)])]


def format_scores(result: Result) -> str:
    is_dated = result.get("latest", {}).get("scope", {}).get("dates") or "update" in result
    return _paragraphs(
        _findings(result),
        _alerts(result, 0) if is_dated and result.get("n_alerts") else [],
        [_still_open(result)] if "incidents" in result else [],
        [*describe_input(result), *_threshold(result)],
        [result["suggestion"]] if "suggestion" in result else [],
        _whereabouts(result),
    )


def format_demo(result: Result) -> str:
    next_steps = [
        "Next, on your own data:",
        "  rpd-dask run --help        for an archive of curves",
        "  rpd-dask monitor --help    for meters or sensors over time",
    ]
    return _paragraphs(*_demo_archive(result["archive"]), *_demo_network(result), next_steps)


def _demo_archive(archive: Result) -> list[list[str]]:
    least_deep = [
        {
            "curve": row["curve"],
            "depth": f"{row['depth']:.3f}",
            "flagged": "yes" if row["outlier"] else "no",
            "planted": "yes" if row["label"] else "no",
        }
        for row in archive["least_deep"]
    ]
    headline = (
        f"1. An archive: found {archive['found']} of the {archive['planted']} odd shapes that were "
        f"planted in {archive['n_curves']:,} simulated curves."
    )
    return [
        [headline],
        [
            f"The least deep curves, of which {archive['n_outliers']:,} are flagged:",
            format_table(least_deep),
        ],
        [_open_report(archive["output"], "outliers.csv")],
    ]


def _demo_network(result: Result) -> list[list[str]]:
    days = result["faults"]
    lasting = result["lasting_faults"]
    still_open = [row for row in result["incidents"] if not row["closed"]]
    oddest = [
        {key: row[key] for key in ("id", "date", "fault", "why it is odd")}
        for row in map(_odd_curve, result["least_deep"][: days["planted"]])
    ]
    return [
        [
            f"2. A fleet: found {days['found'] + lasting['found']} of the "
            f"{days['planted'] + lasting['planted']} faults that were planted in "
            f"{result['n_curves']:,} simulated days of bike stations.",
            f"Of the planted faults, {days['planted']} are on single days, and one lasts.",
        ],
        _incidents("Faults that still last", still_open),
        [
            f"The oddest single days, of {result['n_outliers']:,} flagged, and what was planted:",
            format_table(oddest),
        ],
        _whereabouts(result),
    ]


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
