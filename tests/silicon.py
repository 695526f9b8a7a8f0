"""Two pseudopotentials of our own, made by ld1.x."""

import subprocess

ATOM = "&input zed=14, rel=0, config='[Ne] 3s2 3p2 3d-2', iswitch=3, dft='PBE' /\n"
RECIPES = {
    "hard": """&inputp pseudotype=1, file_pseudopw='Si.upf', lloc=2, tm=.true. /
3
3S 1 0 2.0 0.0 2.1 2.1 0.0
3P 2 1 2.0 0.0 2.1 2.1 0.0
3D 3 2 -2.0 0.15 2.1 2.1 0.0
""",
    "soft": """&inputp pseudotype=3, file_pseudopw='Si.upf', lloc=2, tm=.true., which_augfun='PSQ', rmatch_augfun=1.5 /
3
3S 1 0 2.0 0.0 1.7 2.2 0.0
3P 2 1 2.0 0.0 1.7 2.2 0.0
3D 3 2 -2.0 0.15 2.0 2.0 0.0
""",
}


def write_pseudopotential(folder, kind="hard"):
    subprocess.run(["ld1.x"], input=ATOM + RECIPES[kind], text=True, cwd=folder, check=True, capture_output=True)
