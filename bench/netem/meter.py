"""Age from (arrived, born) pairs alone. It shares no code with the product."""


def teeth(arrivals: list[tuple[float, float]], duration: float) -> list[tuple[float, float]]:
    """The sawtooth over `duration` from the first arrival, as each tooth's first and last age.

    A value that arrives after a newer one is ignored, as any sensible subscriber would.
    """
    (last, newest), found = arrivals[0], []
    end = last + duration
    for arrived, born in arrivals[1:]:
        if arrived < end and born > newest:
            found.append((last - newest, arrived - newest))
            last, newest = arrived, born
    return [*found, (last - newest, end - newest)]


def summarise(arrivals: list[tuple[float, float]], duration: float) -> dict[str, float]:
    saw = teeth(arrivals, duration)
    below, above = 0.0, max(high for _, high in saw)
    for _ in range(30):
        middle = (below + above) / 2
        if sum(max(high - max(low, middle), 0) for low, high in saw) > duration / 100:
            below = middle
        else:
            above = middle
    return {
        "age": sum(high * high - low * low for low, high in saw) / 2 / duration,
        "p99_age": above,
        "updates_per_second": len(saw) / duration,
    }
