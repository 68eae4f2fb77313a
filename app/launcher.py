"""The `brsl` command's way in. It is installed as `_brsl_launcher`, a name that no user's file has.

`app`, `producers` and `topics` are common names, and PYTHONPATH comes before the installed packages.
So they are loaded from the folder that holds the engine, whatever else is on the path.
"""

import sys
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from pathlib import Path

OWN_PACKAGES = ("topics", "producers", "app")


def main() -> int:
    engine = find_spec("brsl_engine")
    roots = [str(Path(engine.origin).parents[1])] if engine and engine.origin else []
    for name in OWN_PACKAGES:
        spec = PathFinder.find_spec(name, roots)
        if spec is None or spec.loader is None:
            sys.exit(
                f"brsl: its package {name!r} is missing; install brsl again, in an environment of its own"
            )
        sys.modules[name] = module_from_spec(spec)
        spec.loader.exec_module(sys.modules[name])
    return int(import_module("app.cli").main())


if __name__ == "__main__":
    sys.exit(main())
