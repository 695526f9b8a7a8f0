"""What each keyword of VAMPIRE 7 means for our model: it is used, harmless, left out, or lacking.

Keys are in lower case. Those of a material come without `material[i]:` and without any index.
"""

import re
from collections.abc import Callable


def _names(text: str) -> Callable[[str], object]:
    """A test for these names, in which * stands for any letters."""
    return re.compile("|".join(text.lower().replace("*", ".*").split())).fullmatch


# The `input`

_is_used_input = _names("""
    material:file material:unit-cell-file create:crystal-structure create:crystal-sublattice-materials
    create:periodic-boundaries* create:select-material-by-height dimensions:unit-cell-size* dimensions:system-size*
    exchange:interaction-range exchange:function exchange:decay-* exchange:ab-initio exchange:rkkykf
    exchange:nn-cutoff-range* exchange:interaction-cutoff-range* exchange:unit-cell-category-exchange-parameters*
    exchange:kitaev-cutoff-range
    sim:applied-field-strength sim:applied-field-unit-vector sim:applied-field-angle-* sim:program
""")
_is_harmless_input = _names("""
    output:* screen:* config:* grain:* gpu:* cells:* montecarlo:* micromagnetic:* spinwaves* sim:* create:full
    create:*seed create:height-categorization dimensions:particle-* create:particle create:particle-centre-offset
    exchange:dmi-cutoff-range exchange:four-spin-cutoff-* anisotropy:* dipole:* environment:*
    hamr:* local-temperature-pulse:* spin-torque:* spin-transport:*
    create:interfacial-roughness-* create:cone-angle create:bubble-* create:grain-* create:*rounded-grains*
    create:*include-boundary-grains create:voronoi-*variance create:voronoi-row-offset create:voronoi-grain-size
    create:voronoi-grain-spacing create:voronoi-grain-substructure-*
""")
# These two kinds are left out, with a warning.
is_shape = _names("""
    create:cube create:cylinder create:ellipsoid create:ellipse create:sphere create:truncated-octahedron
    create:tear-drop create:cone create:bubble create:faceted-particle create:*particle-array create:voronoi-film
    create:grains create:granular-film create:voronoi-grain-substructure
""")
is_dipolar = _names("dipole:solver sim:enable-dipole-fields sim:demagnetisation-factor environment:enabled")
# Harmless when they are `false`.
_INPUT_LACKING = {
    "a single spin": _names("create:single-spin"),
    "rough or repeated layers": _names("create:*interfacial-roughness create:multilayers"),
    "a sample made of shapes": _names("create:select-material-by-geometry create:fill-core-shell-particles"),
    "a coupling of the spins to the lattice": _names("spin-lattice:*"),
}

# The .mat file

_is_used_material = _names("""
    num-materials material-name atomic-spin-moment density non-magnetic unit-cell-category minimum-height maximum-height
    exchange-matrix exchange-matrix-*-nn uniaxial-anisotropy-constant second-order-uniaxial-anisotropy-constant
    uniaxial-anisotropy-direction cubic-anisotropy-constant fourth-order-cubic-anisotropy-constant
    sixth-order-cubic-anisotropy-constant alloy-host host-alloy alloy-fraction relative-gamma
    kitaev-constant second-order-triaxial-anisotropy-vector
""")
_is_harmless_material = _names("""
    material-element damping-constant initial-spin-direction continuous constrained constraint-angle-* temperature
    maximum-temperature minimum-temperature use-phonon-temperature temperature-rescaling-* fmr-field-*
    *torque* spin-diffusion-length spin-polarisation-* spin-accumulation diffusion-constant sd-exchange-constant
    *resistivity resistance micromagnetic-* pinning-field-* saf-exchange-coupling domain-wall-*
    voltage-controlled-magnetic-anisotropy-coefficient vcma-coefficient applied-field-unit-vector
    host-alloy-* save-host-alloy-distribution alloy-distribution alloy-variance *-triaxial-basis-vector-*
    lattice-anisotropy-file voronoi-grain-substructure-nucleation-height
""")
# Harmless when their values are zero, or those in NEUTRAL_VALUES.
_MATERIAL_LACKING = {
    "a Dzyaloshinskii-Moriya term built from third atoms": _names("dmi-constant dzyaloshinskii-moriya-*"),
    "biquadratic exchange": _names("biquadratic-*"),
    "a four-spin coupling": _names("four-spin-constant"),
    "a term whose size and sign differ between versions of VAMPIRE": _names(
        "fourth-order-uniaxial-anisotropy-constant"
    ),
    "another form of anisotropy": _names(
        "*anisotropy-constant fourth-order-triaxial-anisotropy-vector cubic-anisotropy-direction-*"
    ),
    "a field on one material": _names("applied-field-strength"),
    "a sample that does not repeat": _names(
        "intermixing interface-roughness geometry-file fill-*space core-shell-size"
    ),
    "a coupling of the spins to the lattice": _names("mass exchange-j0 coupling-c0 harmonic-potential-v0"),
}
NEUTRAL_VALUES = {
    "core-shell-size": [1],
    "cubic-anisotropy-direction-1": [1, 0, 0],
    "cubic-anisotropy-direction-2": [0, 1, 0],
}


def is_known_input(key: str) -> bool:
    """Whether a key of the `input` is used, harmless, or a switch for something that our model lacks."""
    return bool(_is_used_input(key) or _is_harmless_input(key) or lacking_input(key))


def is_supported_material(key: str) -> bool:
    """Whether a key of a material is used or harmless, whatever its value."""
    return bool(_is_used_material(key) or _is_harmless_material(key))


def lacking_input(key: str) -> str | None:
    """What a key of the `input` asks for, if our model lacks it."""
    return _first_meaning(_INPUT_LACKING, key)


def lacking_material(key: str) -> str | None:
    """What a key of a material asks for, if our model lacks it. Ask `is_supported_material` first."""
    return _first_meaning(_MATERIAL_LACKING, key)


def _first_meaning(tests: dict[str, Callable[[str], object]], key: str) -> str | None:
    for meaning, matches in tests.items():
        if matches(key):
            return meaning
    return None
