"""Draw the README's picture. Run: python docs/demo.py"""

from pathlib import Path

from matplotlib import pyplot

import rpd_dask as rpd

curves = rpd.datasets.bike_network()
detector = rpd.MultiViewDetector().fit(curves)
night_event = int((curves.fault == "night event").argmax("curve"))
figure, (left, right) = pyplot.subplots(1, 2, figsize=(12, 4), layout="constrained")
rpd.plot.curves(curves, ax=left, most=300)
rpd.plot.outlier(curves, detector, night_event, ax=right)
for ax in (left, right):
    ax.set_xlabel("hour")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=90)
