"""Draw the figure of docs/performance.md from the results of speed.py and scaling.py."""

import argparse

import matplotlib.pyplot as plt
import pandas as pd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("speed")
parser.add_argument("scaling")
parser.add_argument("picture")
args = parser.parse_args()
speed, scaling = (pd.read_json(path, lines=True) for path in (args.speed, args.scaling))

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
for name, rows in speed.sort_values("n").groupby("set"):
    [line] = left.loglog(rows["n"], rows["per_effective_draw"], "o-", label=name)
    left.loglog(rows["n"], rows["peer_per_effective_draw"], "s--", color=line.get_color())
left.plot([], [], "s--", color="grey", label="pm.gp.Marginal")
left.set(title="Seconds per effective draw")

n = scaling["n"]
for axes, column, power, title in (
    (middle, "seconds_per_draw", 2, "Seconds per draw"),
    (right, "peak_gb", 1, "Peak memory, GB"),
):
    axes.loglog(n, scaling[column], "o-", label="MODIS")
    guide = scaling[column].iloc[-1] * (n / n.iloc[-1]) ** power
    axes.loglog(n, guide, ":", color="grey", label="slope of N²" if power == 2 else "slope of N")
    axes.set(title=title)
for axes in (left, middle, right):
    axes.set_xlabel("N")
    axes.legend(frameon=False)
figure.savefig(args.picture, dpi=90)
