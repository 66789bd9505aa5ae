"""How soon commands arrive and a transfer ends, and what each costs the state beside them.

commands  A 40-byte command each second, beside the recorded vehicle on `rov-radio`.
transfer  The same, with 200 kB of queued random values as well.
far       Commands with an expiry of 2 s, over 700 ms and 10% loss each way.
alone     The 200 kB alone, over 2 Mbit/s with 35 ms and 1% loss each way.

One sender carries everything. It exits 1 if a target is missed.
"""

import argparse
import math
import sys
from statistics import fmean, median

from bench.commands.players import play, simulate
from bench.commands.trials import FILE_SIZE, Outcome, Trial, measure
from bench.harness import data
from bench.harness.tables import show, show_header
from bench.state.cases import CASES, Link

_VEHICLE = CASES["rov-radio"]
_FAR, _WIDE = Link(64, 0.7, 0.1, 2), Link(2000, 0.035, 0.01, 0.5)
_ROWS = ("commands", "transfer", "far", "alone")
_LONGEST_TRANSFER = 300.0


def _percentile(values: list[float], share: float) -> float:
    return sorted(values)[math.ceil(len(values) * share) - 1]


class _Bench:
    def __init__(self, options: argparse.Namespace) -> None:
        self.options, self.missed = options, False

    def run(self, trial: Trial) -> list[Outcome]:
        outcomes, scheme = [], self.options.real
        for seed in range(self.options.seeds):
            messages = trial.messages(seed)
            seen = (
                play(scheme, trial, messages, seed) if scheme else simulate(trial, messages, seed)
            )
            outcomes.append(measure(trial, messages, seen))
        return outcomes

    def report(self, row: str, what: str, figure: str, target: str = "", met: bool = True) -> None:
        self.missed |= not met
        show(row, what, figure, target + " MISSED" * (not met))

    def beside(self, row: str, trial: Trial, most: float) -> tuple[list[Outcome], list[float]]:
        """Reports state's added age against that of state alone, for as long."""
        outcomes = self.run(trial)
        span = min(8 + fmean(each.transfer for each in outcomes), trial.duration)
        alone = fmean(each.added_age for each in self.run(Trial(trial.link, span, trial.state)))
        age = fmean(each.added_age for each in outcomes)
        figure = f"{age * 1e3:.0f} ms, {age / alone:.2f} × {alone * 1e3:.0f} ms alone"
        self.report(row, "State's added age", figure, f"under {most} ×", age < most * alone)
        return outcomes, [delay for each in outcomes for delay in each.delays]

    def delay(self, row: str, delays: list[float], share: float, most: float = math.inf) -> None:
        delay, target = _percentile(delays, share), f"under {most * 1e3:.0f} ms" * (most < math.inf)
        what = f"Delay that {share:.0%} of {len(delays)} commands are within"
        self.report(row, what, f"{delay * 1e3:.0f} ms", target, delay <= most)

    def commands(self) -> None:
        state = _VEHICLE.messages(data.folders(self.options.data))
        trial = Trial(_VEHICLE.link, self.options.duration, state, commands=True)
        _, delays = self.beside("commands", trial, 1.15)
        self.delay("commands", delays, 0.5, 0.2)
        self.delay("commands", delays, 0.99, 0.7)

    def transfer(self) -> None:
        state = _VEHICLE.messages(data.folders(self.options.data))
        trial = Trial(_VEHICLE.link, _LONGEST_TRANSFER, state, True, None, self.options.size)
        outcomes, delays = self.beside("transfer", trial, 3)
        seconds = fmean(each.transfer for each in outcomes)
        share = FILE_SIZE / seconds / trial.link.rate
        figure = f"{seconds:.0f} s, {share:.1%} of the link"
        self.report("transfer", "Time for 200 kB", figure, "at least 35%", share >= 0.35)
        self.delay("transfer", delays, 0.5, 0.25)
        self.delay("transfer", delays, 0.99)

    def far(self) -> None:
        outcomes = self.run(Trial(_FAR, self.options.duration, commands=True, expiry=2.0))
        delays = [delay for each in outcomes for delay in each.delays]
        arrived = [each for each in delays if each < math.inf]
        share = len(arrived) / len(delays)
        figure = f"{share:.1%} of {len(delays)}"
        self.report("far", "Commands that arrive", figure, "at least 98%", share >= 0.98)
        self.delay("far", arrived, 1.0, 2.0)

    def alone(self) -> None:
        times = [e.transfer for e in self.run(Trial(_WIDE, 40.0, value_size=self.options.size))]
        figure = f"{median(times):.2f} s ({min(times):.2f} to {max(times):.2f})"
        self.report("alone", "Time for 200 kB", figure)


def main() -> int:
    parser = argparse.ArgumentParser(
        "python -m bench commands", None, __doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--only", nargs="+", choices=_ROWS, default=_ROWS)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--duration", type=float, default=208.0, help="seconds, with no transfer")
    parser.add_argument("--size", type=int, default=1000, help="bytes in a transfer's values")
    parser.add_argument("--real", choices=("udp", "tcp"), help="over real sockets; needs root")
    data.add_option(parser)
    options = parser.parse_args()
    if options.seeds < 1 or options.duration < 10 or options.size < 20 or FILE_SIZE % options.size:
        parser.error(f"give a seed, 10 s or more, and a size from 20 that divides {FILE_SIZE}")
    bench, lacks = _Bench(options), _VEHICLE.lacks(data.folders(options.data))
    show_header("Trial", "Figure", "Measured", "Target")
    for row in options.only:
        if lacks and row in ("commands", "transfer"):
            print(lacks, file=sys.stderr)
        else:
            getattr(bench, row)()
    return int(bench.missed)


if __name__ == "__main__":
    sys.exit(main())
