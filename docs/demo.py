"""Draw the README's picture from the demo's curves. Run: python docs/demo.py"""

import textwrap
from pathlib import Path

from matplotlib import dates, pyplot

import rpd_dask as rpd
from rpd_dask._pipeline.commands.demo import demo_curves

curves = demo_curves(stations=40, days=730).assign_coords(t=range(24))
detector = rpd.MultiViewDetector().fit(curves)
incident = detector.incidents(curves).iloc[0]
days = curves[curves.id == incident.id][-56:]
figure, (left, right) = pyplot.subplots(1, 2, figsize=(12, 4), layout="constrained")

left.plot(days.date, days[:, :5].mean("t"), marker=".")
left.axvspan(incident.start, days.date.data[-1], color="tab:red", alpha=0.1, label="the fault")
left.axvline(incident.opened, color="tab:red", label="incident opened")
left.xaxis.set_major_formatter(dates.DateFormatter("%d %b"))
left.set_title(textwrap.fill(f"{incident.id}: {incident.reason}", 64), loc="left")
left.set_ylabel("rentals an hour, from 00:00 to 05:00")
left.legend(frameon=False)

night_event = int((curves.fault == "night event").argmax("curve"))
rpd.plot.outlier(curves, detector, night_event, ax=right)
right.set_xlabel("hour")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=90)
