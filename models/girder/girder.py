"""A steel bridge girder that corrodes. `pfgp serve girder.py:margins` makes it a model server."""

# For each option: the corrosion that is left, as a share, and the plate added to the web, in mm.
REPAIRS = {"none": (1.0, 0.0), "recoat": (0.7, 0.0), "plate": (1.0, 1.5)}


def margins(
    strength: float,
    resistance_error: float,
    corrosion: float,
    exponent: float,
    dead_load: float,
    load_error: float,
    traffic: float,
    year: float,
    repair: str,
) -> dict[str, float]:
    """Resistance less load effect: in bending in kNm, and in shear in kN. It fails below 0."""
    share, plate = REPAIRS[repair]
    loss = share * corrosion * year**exponent  # mm, on each exposed face
    flange, web = max(28 - loss, 1), max(12 + plate - 2 * loss, 0.5)
    steel = resistance_error * strength
    return {
        "bending": steel * (0.418 * flange + 0.3025 * web)
        - load_error * (50 * dead_load + 5 * traffic),
        "shear": steel * 0.11 * web**1.5 - load_error * (10 * dead_load + traffic),
    }
