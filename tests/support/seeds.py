"""A chaotic fit differs from machine to machine as it does from seed to seed, so no test may rest on one."""


def usually(holds):
    """Whether `holds(seed)` for two of three seeds. The third is tried only if it decides."""
    first, second = bool(holds(0)), bool(holds(1))
    return first if first == second else bool(holds(2))
