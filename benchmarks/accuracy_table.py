"""The accuracy of our decoder on real recordings, beside a tuned grid filter, a causal GRU and three published peers.

    python benchmarks/accuracy_table.py DATA [NAME ...]

The package `comparison` has the methods and the terms on which they meet. The first run takes over an hour. Models
and estimates are kept, so that a later run computes only what is missing; after changing a method, use --again.
"""

from collections.abc import Sequence

from comparison.command import Bench, heading, parser_for, row
from comparison.methods import CENTRED, TITLES, applies
from comparison.scoring import ALL, Scorer, blocks_of, paired_interval

BLOCK = 10.0
"""Seconds to a block of the bootstrap. Errors stay correlated for a few seconds, so a block must be several times
that; yet the shortest recordings must still have enough blocks. The table shows the intervals at double this too."""


def accuracy(bench: Bench, methods: Sequence[str]) -> None:
    titles = [TITLES.get(method, method.replace("_", ", ")) for method in methods]
    heading("Error on the test range: median / RMSE, or R² of vx and vy.", "recording", *titles)
    for recording in bench.recordings:
        cells = [
            Scorer(recording, centred=method in CENTRED).summary(bench.completed(method, recording).estimates())
            if applies(method, recording)
            else "does not apply"
            for method in methods
        ]
        row([recording.name, *cells])


def differences(bench: Bench, others: Sequence[str]) -> None:
    caption = (
        "Ours minus the other method that does best on that figure of the test range, with a 95% interval from a "
        f"paired bootstrap over blocks of {BLOCK:g} s. The verdict is by that interval."
    )
    titles = ("ours", "best other", "its figure", "difference", "interval", "verdict", "blocks")
    heading(caption, "recording", "figure", *titles, f"interval with blocks of {2 * BLOCK:g} s")
    for recording in bench.recordings:
        scorer, methods = Scorer(recording), [method for method in ("ours", *others) if applies(method, recording)]
        figures = {method: scorer.figures(bench.completed(method, recording).estimates()) for method in methods}
        blocks, doubled = (blocks_of(scorer.times, seconds) for seconds in (BLOCK, 2 * BLOCK))
        for name, ours in figures.pop("ours").items() if len(figures) > 1 else ():
            values = {method: own[name](ALL) for method, own in figures.items()}
            best = (max if recording.of_velocity else min)(values, key=values.__getitem__)
            (low, high), wider = (paired_interval(ours, figures[best][name], each) for each in (blocks, doubled))
            verdict = "unclear" if low <= 0 <= high else "ahead" if (low > 0) == recording.of_velocity else "behind"
            found = f"{ours(ALL):#.3g}", TITLES[best], f"{values[best]:#.3g}", f"{ours(ALL) - values[best]:+#.2g}"
            row([recording.name, name, *found, _span(low, high), verdict, len(blocks), _span(*wider)])


def _span(low: float, high: float) -> str:
    return " to ".join(f"{end:+#.2g}".rstrip(".") for end in (low, high))


def our_decoder(bench: Bench, variants: Sequence[str]) -> None:
    caption = "Our filter and our smoother. Coverage is the share of samples inside the 95% region."
    heading(caption, "recording", "filter", "coverage", "filter, with rests", "smoother", "its coverage")
    for method in variants:
        for recording in (recording for recording in bench.recordings if applies(method, recording)):
            entry, scorer = bench.completed(method, recording), Scorer(recording)
            filtered, smoothed = entry.estimates(), entry.estimates("smoothed")
            has_rests = not (recording.circular or recording.of_velocity)
            row(
                [
                    recording.name + ", from marks" * (method == "marks"),
                    scorer.summary(filtered),
                    f"{scorer.coverage(filtered):.3f}",
                    Scorer(recording, rests=True).summary(filtered) if has_rests else "",
                    scorer.summary(smoothed),
                    f"{scorer.coverage(smoothed):.3f}",
                ]
            )


def settings(bench: Bench, methods: Sequence[str]) -> None:
    heading("The settings that validation chose.", "recording", "method", "settings")
    for recording in bench.recordings:
        for method in (method for method in methods if applies(method, recording)):
            chosen = bench.entry(method, recording).record().get("settings", {})
            row([recording.name, method, ", ".join(f"{name} {value}" for name, value in chosen.items())])


def main() -> None:
    parser, usual = parser_for(__doc__), [*TITLES, "marks"]
    choices = {"nargs": "+", "choices": [*usual, *CENTRED], "metavar": "METHOD"}
    only = f"among {', '.join(usual)}; or {' and '.join(CENTRED)}, which see half of a wider bin ahead"
    parser.add_argument("--only", default=usual, help=only, **choices)
    parser.add_argument("--again", default=[], help="forget what is kept of these, for these recordings", **choices)
    parser.add_argument("--settings", action="store_true", help="also list the settings that each method chose")
    args = parser.parse_args()
    bench = Bench(args)
    for method in args.again:
        for recording in bench.recordings:
            for each in ("ours", "marks") if method == "ours" else (method,):
                bench.entry(each, recording).forget()

    if methods := [method for method in args.only if method != "marks"]:
        accuracy(bench, methods)
    if "ours" in methods and (others := [method for method in methods if method in TITLES and method != "ours"]):
        differences(bench, others)
    if variants := [method for method in ("ours", "marks") if method in args.only]:
        our_decoder(bench, variants)
    if args.settings:
        settings(bench, args.only)


if __name__ == "__main__":
    main()
