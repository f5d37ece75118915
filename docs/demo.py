"""Draw the README's picture. Run: python docs/demo.py"""

from pathlib import Path

from matplotlib import pyplot

import rpd_dask as rpd

curves = rpd.datasets.simulate("D5", n=2000, m=5)
detector = rpd.OutlierDetector().fit(curves)
is_outlier = detector.predict(curves) == -1
figure, (left, right) = pyplot.subplots(1, 2, figsize=(12, 4), layout="constrained")

left.plot(curves.t, curves[~is_outlier].T, color="tab:blue", alpha=0.03)
left.plot(curves.t, curves[is_outlier].T, color="tab:red", linewidth=1)
left.set_title(f"{len(curves):,} curves, of which {int(is_outlier.sum())} are flagged", loc="left")
left.set_xlabel("t")

rpd.plot.depth_density(detector.score_samples(curves), detector, ax=right)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=90)
