"""The model of the sample campaigns."""


def respond(load, strength, factor):
    if strength > 7.5:
        return [float("nan"), load]
    return [factor * load / strength, load]
