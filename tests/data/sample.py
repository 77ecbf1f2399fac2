"""The model of the sample campaigns."""


def respond(load, strength, factor):
    if strength > 7.5:
        return [float("nan"), load]
    return [factor * load / strength, load]


def layered(load, soil, mesh="fine"):
    """With `slopes`, the model of format-2-levels-killed.h5."""
    value = load * {"sand": 1.0, "clay": 1.25}[soil]
    return value if mesh == "fine" else float("nan") if load < -2 else 0.9 * value + 0.1


def slopes(load, soil):
    return [layered(1.0, soil), 0]


def roof(strength, snow):
    """The model of format-2-data.h5."""
    return 10 * snow / strength
