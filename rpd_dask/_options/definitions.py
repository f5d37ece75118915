"""Every option, a row each: its Python keyword, its type, and how it reads as a flag.

The flags, their help, the signatures that ``help()`` shows and a run's "reproduce" line all come
from these rows. A method option is named as the estimator's parameter that it sets.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Literal, TypedDict

from .._exports import DEPTHS, DETECTORS
from .option import Option, numbers

if TYPE_CHECKING:
    from datetime import date, timedelta
    from os import PathLike

    from numpy.random import Generator, RandomState
    from numpy.typing import ArrayLike
    from pandas import DataFrame


class _LayoutOptions(TypedDict, total=False):
    time: Annotated[
        Sequence[str] | str | None,
        Option(
            "The column of timestamps, or several with the parts of a date. "
            "Without it, each row is a curve.",
            "COL",
            usually_one=True,
        ),
    ]
    hour: Annotated[str | None, Option("The hour or clock time, if --time has only dates.", "COL")]
    value: Annotated[
        Sequence[str],
        Option(
            "The column of readings; several make channels. Without it, each column is a meter.",
            "COL",
        ),
    ]
    id: Annotated[
        Sequence[str] | str | None,
        Option(
            "The column that names the meter, sensor or sample; several are joined by /.",
            "COL",
            usually_one=True,
        ),
    ]
    id_from_file: Annotated[
        bool, Option("Take the id from each file's name, without its extension.", default=False)
    ]
    argument: Annotated[
        str | None,
        Option("In place of --time: each reading's position, such as an age or a pressure.", "COL"),
    ]
    period: Annotated[
        Literal["day", "week", "month", "year"], Option("The span of one curve.", default="day")
    ]
    step: Annotated[
        str, Option("The spacing of a curve's points, such as 15min.", "DURATION", default="1h")
    ]
    tz: Annotated[str | None, Option("Convert UTC and offset times to this zone.", "ZONE")]
    source_tz: Annotated[str | None, Option("The zone of times that name none.", "ZONE")]
    label: Annotated[
        Sequence[str], Option("A column that holds no readings, to keep as a label.", "COL")
    ]
    cumulative: Annotated[
        bool, Option("The readings are a running total, as on a meter's dial.", default=False)
    ]
    agg: Annotated[
        Literal["mean", "sum", "count", "max", "min", "time-mean"],
        Option(
            "Combines the readings in a step; time-mean suits a log of changes.", default="mean"
        ),
    ]


class ArrayOptions(TypedDict, total=False):
    variable: Annotated[str | None, Option("The variable that holds the curves.", "NAME")]
    along: Annotated[str | None, Option("The dimension or column that curves run along.", "NAME")]


class CurvesOptions(ArrayOptions, total=False):
    missing: Annotated[
        Literal["interpolate", "impute", "zero", "drop", "error"],
        Option(
            "What to do about gaps.",
            default="interpolate",
            default_text="interpolate; zero for counts; error for an array that is read in place",
        ),
    ]


class ReadingOptions(_LayoutOptions, CurvesOptions, total=False):
    na_value: Annotated[Sequence[str], Option("Means no reading, such as -9999.", "CODE")]
    bad_cells: Annotated[
        Literal["error", "gap"], Option("For a cell that cannot be read.", default="error")
    ]
    duplicates: Annotated[
        Literal["keep", "drop"] | None,
        Option("For rows with the same id, time and value.", default_text="drop in a meter's sums"),
    ]
    date_order: Annotated[
        Literal["dmy", "mdy", "ymd"] | None, Option("Settles dates like 01/02/11.")
    ]
    hour_ending: Annotated[
        bool | None, Option("Whether a time marks the end of its step.", off="--hour-starting")
    ]
    decimal: Annotated[Literal[".", ","] | None, Option("Settles numbers like 1,234.")]
    encoding: Annotated[str | None, Option("Such as cp1250, if not Unicode.", "NAME")]
    separator: Annotated[str | None, Option("The CSV separator, or 'tab'.", "CHAR")]
    header: Annotated[bool | None, Option("Whether a table has a header.", off="--no-header")]
    sheet: Annotated[str | None, Option("The sheet of a workbook.", "NAME")]
    overlap: Annotated[
        Literal["auto", "add", "replace"],
        Option("For a step that has readings already.", default="auto"),
    ]


class ProjectionOptions(TypedDict, total=False):
    u: Annotated[float, Option("The share of the directions to leave out.", default=0.001)]
    beta: Annotated[float | None, Option("Or leave out those whose MAD is below this.")]
    n_directions: Annotated[
        int, Option("How many random directions to keep.", flag="--directions", default=10_000)
    ]
    n_pilot: Annotated[
        int, Option("How many directions to choose beta from.", flag="--pilot", default=1_000)
    ]
    sample_size: Annotated[int | None, Option("Fit on a random subset of this many curves.")]
    precision: Annotated[
        Literal["float32", "float64"],
        Option("The floating-point type of the projections.", default="float32"),
    ]
    random_state: Annotated[
        "int | RandomState | Generator | None",
        Option("Seeds whatever is random.", flag="--seed", parse=int, default=0),
    ]
    grid: Annotated[
        "ArrayLike | None",
        Option("The position of each point, for curves that lack them.", "X,X,...", parse=numbers),
    ]
    channel: Annotated[
        str | int | None, Option("The dimension that lists a curve's channels.", "DIM")
    ]
    scale: Annotated[
        Literal["mad", "two-sided"], Option("Two-sided suits skewed curves.", default="mad")
    ]
    preprocess: Annotated[
        Sequence[str] | None,
        Option(
            "Transform each curve first. Several steps apply in order.",
            choices=("centre", "center", "standardize", "log", "derivative", "smooth"),
        ),
    ]
    refine: Annotated[
        bool,
        Option("Find each curve's worst direction; no seed matters.", default=False),
    ]


class _DepthChoice(TypedDict, total=False):
    depth: Annotated[
        str,
        Option(
            "Projection, integrated, infimal, band or halfspace depth.",
            choices=tuple(DEPTHS),
            default="rpd",
        ),
    ]


class DepthOptions(_DepthChoice, ProjectionOptions, total=False):
    n_components: Annotated[
        int, Option("Principal components, for --depth rhd.", flag="--components", default=6)
    ]


class _HolidayOptions(TypedDict, total=False):
    holidays: Annotated[
        str | None,
        Option("Count this region's holidays as Sundays, such as US or DE-BY.", "REGION"),
    ]


class _DetectorChoice(TypedDict, total=False):
    detector: Annotated[
        str, Option("How to find the outliers.", choices=tuple(DETECTORS), default="depth")
    ]
    by: Annotated[
        Sequence[str] | str | None,
        Option(
            "Compare curves only within groups: id, a label, weekday, daytype or month. "
            "Use commas for several.",
            "KEY",
            usually_one=True,
        ),
    ]


class ThresholdOptions(TypedDict, total=False):
    contamination: Annotated[float | None, Option("Flag this share of the curves.", "SHARE")]
    false_alarm_rate: Annotated[
        float | None, Option("Or flag this share of new, ordinary curves.", "SHARE")
    ]
    threshold: Annotated[float | None, Option("Or flag the curves that score below this.", "SCORE")]


class DetectorOptions(
    _DetectorChoice, _HolidayOptions, DepthOptions, ThresholdOptions, total=False
):
    views: Annotated[
        Sequence[str],
        Option(
            "What --detector multiview looks at; one or several.",
            flag="--view",
            choices=("auto", "level", "shape", "pattern", "calendar"),
            default="auto",
        ),
    ]
    rule: Annotated[
        Literal["auto", "mixture", "fence"], Option("Chooses the threshold.", default="auto")
    ]
    alpha: Annotated[
        float, Option("The fence's nominal chance of any false flag.", default=0.00005)
    ]
    max_share: Annotated[float, Option("The most that the mixture may flag.", default=0.2)]
    factor: Annotated[
        float, Option("How far out the boxplot and the outliergram cut.", default=1.5)
    ]


class RefitOptions(TypedDict, total=False):
    refit: Annotated[bool, Option("Renew the model, and score every curve again.", default=False)]
    window: Annotated[
        str | None, Option("Refit on only the latest curves, such as 90d.", "DURATION")
    ]


class ComparisonOptions(TypedDict, total=False):
    n_permutations: Annotated[
        int, Option("Also shuffle the labels this often.", flag="--permutations", least=0)
    ]
    method: Annotated[
        Literal["auto", "chi2", "permutation"],
        Option("Gives the p-value. Auto shuffles where chi-squared fails.", default="auto"),
    ]
    pairwise: Annotated[
        Literal["holm", "bonferroni"] | None,
        Option("Also test each pair, and adjust the p-values by this method."),
    ]


class ClassifierOptions(TypedDict, total=False):
    classifier: Annotated[
        Literal["dd", "max"], Option("The best line, or the greatest depth.", default="dd")
    ]


class ClusterOptions(TypedDict, total=False):
    scheduler: Annotated[str | None, Option("Join this Dask cluster.", "ADDRESS")]
    workers: Annotated[int | None, Option("Start this many workers, on loopback.", least=1)]
    threads: Annotated[int, Option("Threads for each started worker.", least=1, default=1)]
    memory_limit: Annotated[
        str | None, Option("Memory for each started worker, such as 2GB.", "SIZE")
    ]


class OutputOptions(TypedDict, total=False):
    json: Annotated[bool, Option("Print the result as JSON.", default=False)]
    quiet: Annotated[bool, Option("Show no progress.", short="-q", default=False)]


class AlertOptions(TypedDict, total=False):
    fail_on_alerts: Annotated[
        bool, Option("Exit with 8 on alerts or, for monitor, on a new incident.", default=False)
    ]


class LockOptions(TypedDict, total=False):
    wait: Annotated[
        "str | timedelta | None",
        Option("Wait so long for another writer to finish, such as 10min.", "DURATION", parse=str),
    ]


class AppendOptions(TypedDict, total=False):
    replace_dates: Annotated[
        str | None,
        Option("For these days, inclusive, the input replaces all that is stored.", "FIRST/LAST"),
    ]
    allow_empty: Annotated[bool, Option("Let an input without files or rows pass.", default=False)]


class NightlyOptions(AppendOptions, AlertOptions, LockOptions, total=False):
    as_of: Annotated[
        "str | date | None",
        Option(
            "The last day that should be complete. Later ones are not judged.", "DATE", parse=str
        ),
    ]


class IngestOptions(ReadingOptions, AppendOptions, LockOptions, total=False):
    pass


class RunOptions(ReadingOptions, DetectorOptions, AlertOptions, LockOptions, total=False):
    pass


class UpdateOptions(RefitOptions, ThresholdOptions, ReadingOptions, NightlyOptions, total=False):
    pass


class ForgetOptions(RefitOptions, LockOptions, total=False):
    pass


class MonitorMethodOptions(_HolidayOptions, ThresholdOptions, total=False):
    pass


class NotifyOptions(TypedDict, total=False):
    notify: Annotated[
        Sequence[str] | str | None,
        Option(
            "Send a message to this Apprise URL when an incident opens, changes or closes.",
            "URL",
            default_text="the variable RPD_DASK_NOTIFY",
            usually_one=True,
        ),
    ]


class NewsOptions(TypedDict, total=False):
    min_excess: Annotated[
        float | None,
        Option("Tell only of outages, and of incidents whose excess is this large.", "AMOUNT"),
    ]
    kinds: Annotated[
        Sequence[str] | str | None,
        Option("Tell only of incidents of these kinds, such as dead.", "KIND"),
    ]


class ClosureOptions(TypedDict, total=False):
    closures: Annotated[
        "str | PathLike | DataFrame | None",
        Option("A table of start, end and id: days when low use is expected.", "FILE", parse=str),
    ]


class MonitorOptions(
    UpdateOptions, _HolidayOptions, ClosureOptions, NotifyOptions, NewsOptions, total=False
):
    pass
