"""The README's picture: a rat's run through a T maze and a mouse's head direction, decoded from held-out spikes.

    python benchmarks/readme_picture.py DATA

It uses the decoders that accuracy_table.py keeps. Nothing is picked by eye: the run is the one with the median error,
and the head direction is the first two minutes of the test range. Both recordings are under the MIT licence.
"""

import matplotlib.pyplot as plt
import numpy as np
from comparison.command import Bench, parser_for
from comparison.recording import Recording, interpolate
from matplotlib.axes import Axes

import pyro_ppadf as ppadf
from pyro_ppadf.plots import plot_decoded

SHORTEST_RUN = 3.0  # seconds


def draw_run(ax: Axes, decoded: ppadf.Decoded, recording: Recording, runs: np.ndarray) -> None:
    truth = interpolate(decoded.times, *recording.tracking)
    rows = [(start <= decoded.times) & (decoded.times <= stop) for start, stop in runs if stop - start > SHORTEST_RUN]
    rows = sorted(filter(np.any, rows), key=lambda own: np.linalg.norm(decoded.mean - truth, axis=1)[own].mean())
    for own in rows:
        ax.plot(*truth[own].T, color="0.85", linewidth=5, solid_capstyle="round")
    typical = rows[len(rows) // 2]
    ax.plot(*truth[typical].T, color="black", linewidth=1)
    ax.plot(*decoded.mean[typical].T, color="C0", linewidth=1.3)
    ax.set(xlabel="x (cm)", ylabel="y (cm)", aspect="equal", title="A rat in a T maze")


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--out", default="docs/images/real_decode.png")
    args = parser.parse_args()
    args.names = ["t_maze_replay", "hd_sleep_nwb"]
    bench = Bench(args)
    maze, head = (bench.completed("ours", recording) for recording in bench.recordings)
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3), width_ratios=(1, 2), layout="constrained")

    runs, start = maze.session.observed, head.recording.test[0]
    decoded = maze.decoder().decode(maze.session.spikes, time_range=maze.recording.test, observed=runs)
    draw_run(left, decoded, maze.recording, runs)
    decoded = head.decoder().decode(head.session.spikes, time_range=(start, start + 120))
    plot_decoded(decoded, "angle", head.session.behavior, ax=right)
    right.set(ylabel="head direction (rad)", ylim=(0, 2 * np.pi), title="A mouse's head direction")
    figure.legend(*right.get_legend_handles_labels(), loc="outside right center", frameon=False)
    for ax in (left, right):
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(args.out, dpi=120)


if __name__ == "__main__":
    main()
