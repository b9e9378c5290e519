import inspect
import runpy

import dynosim


def test_the_api_reference_is_current(capsys, request):
    runpy.run_path(str(request.config.rootpath / "docs/make_api.py"), run_name="__main__")
    assert capsys.readouterr().out == (request.config.rootpath / "docs/api.md").read_text(), "run `make api`"


def test_everything_public_has_a_docstring():
    bare = []
    for name in dynosim.__all__:
        value = getattr(dynosim, name)
        members = {name: value}
        for base in (base for base in getattr(value, "__mro__", ()) if base.__module__.startswith("dynosim")):
            own = {key: part for key, part in vars(base).items() if not key.startswith(("_", "model_"))}
            routines = (key for key, part in own.items() if inspect.isroutine(part) or isinstance(part, property))
            members |= {f"{name}.{key}": getattr(value, key) for key in routines}
        # A dataclass without one is given its signature.
        bare += [key for key, part in members.items() if (part.__doc__ or f"{key}(").startswith(f"{key}(")]
    assert not bare, " ".join(bare)
