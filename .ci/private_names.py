"""Hold the rule that an underscored name is private to its file.

Ruff's SLF001 sees `other._name`. This also sees such a name imported, or inherited from a class in another file.
An exception says why, as `# noqa: SLF001 (reason)` or `# private: reason`. `methods/` has none.
The private names of torch itself may be used in `torch_internals.py` alone.
"""

import ast
import re
import sys
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1] / "torchda"
MOST = 40


def defined(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            if isinstance(node.value, ast.Name) and node.value.id == "self":
                yield node.attr


def used(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            yield node.end_lineno, node.attr
        elif isinstance(node, ast.ImportFrom):
            yield from ((alias.lineno, alias.name) for alias in node.names)


def imports_torch_internals(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            parent = getattr(node, "module", None)
            for name in (f"{parent}.{alias.name}" if parent else alias.name for alias in node.names):
                if name.startswith("torch.") and "._" in name:
                    yield node.lineno


def main():
    texts = {path: path.read_text(encoding="utf-8") for path in sorted(PACKAGE.rglob("*.py"))}
    del texts[PACKAGE / "torch_internals.py"]
    trees = {path: ast.parse(text) for path, text in texts.items()}
    own = {
        path: {name for name in defined(tree) if re.fullmatch(r"_[^_]\w*", name)}
        for path, tree in trees.items()
    }
    private, faults, count = set().union(*own.values()), [], 0
    for path, tree in trees.items():
        lines = texts[path].splitlines()
        faults += [
            f"{path.relative_to(PACKAGE.parent)}:{line}: torch's" for line in imports_torch_internals(tree)
        ]
        foreign = {line for line, name in used(tree) if name in private - own[path]}
        for line in sorted(foreign | {k for k, text in enumerate(lines, 1) if "noqa: SLF001" in text}):
            count += 1
            if path.is_relative_to(PACKAGE / "methods") or not re.search(
                r"SLF001 \(.+\)|# private: .", lines[line - 1]
            ):
                faults.append(f"{path.relative_to(PACKAGE.parent)}:{line}: {lines[line - 1].strip()}")
    print(*faults, f"{count} uses of another's private name, of at most {MOST}", sep="\n")
    sys.exit(bool(faults) or count > MOST)


if __name__ == "__main__":
    main()
