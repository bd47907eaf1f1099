import ast
import subprocess
import sys

from tests.support import ROOT

LAYERS = [
    {"app"},
    {"training"},
    {"io"},
    {"diagnostics"},
    {"methods"},
    {"system", "beliefs", "result"},
    {"models", "observations", "covariance", "localization"},
    {"numerics"},
    {"storage"},
    {"errors"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def test_imports_point_down():
    upward = []
    for path in (ROOT / "torchda").rglob("*.py"):
        own = path.relative_to(ROOT / "torchda").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom) and own != "__init__":
                for name in (
                    [node.module] if isinstance(node, ast.ImportFrom) else [a.name for a in node.names]
                ):
                    package, layer, *_ = [*name.split("."), "diagnostics"]  # The package exports up to there.
                    if package == "torchda" and DEPTH[layer] < DEPTH[own]:
                        upward.append(f"{path.name} imports {name}")
    assert not upward


def test_importing_the_library_loads_only_torch():
    code = "import sys, torchda; torchda.LETKF; print(*{name.partition('.')[0] for name in sys.modules})"
    loaded = set(
        subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True).stdout.split()
    )
    assert "torch" in loaded
    assert not loaded & {"lightning", "hydra", "matplotlib", "xarray", "pandas", "numba", "scipy"}
