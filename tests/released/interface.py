"""List the public interface. At each release: python -m tests.released.interface > that version."""

import dataclasses
import importlib
import inspect

import typer.main

MODULES = ["", ".datasets", ".plots", ".kernels", ".kernels.gibbs", ".kernels.collapsed"]


def _arguments(name, function):
    """Give each argument's name, its place if it has one, and whether it may be left out."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return
    for place, x in enumerate(parameters):
        if (
            place == 0
            and x.name in ("self", "fit")
            and inspect.isfunction(function)
            and name[-1] == "."
        ):
            continue
        if x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY) and not x.name.startswith("_"):
            call = f"{name.rstrip('.')}({x.name})"
            yield call
            if x.kind == x.POSITIONAL_OR_KEYWORD:
                yield f"{call} at {place}"
            if x.default is not x.empty:
                yield f"{call} is optional"


def _members(name, kind):
    fields = [x.name for x in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for member in {*dir(kind), *fields} - {*dir(tuple), *dir(Exception)}:
        if not member.startswith("_"):
            yield f"{name}.{member}"
            yield from _arguments(f"{name}.{member}.", getattr(kind, member, None))


def python_names():
    for suffix in MODULES:
        module = importlib.import_module(f"smnp_jax{suffix}")
        for name in module.__all__:
            value, name = getattr(module, name), f"smnp_jax{suffix}.{name}"
            yield name
            if not (inspect.isclass(value) and issubclass(value, tuple)):  # a record is only read
                yield from _arguments(name, value)
            if inspect.isclass(value):
                yield from _members(name, value)


def flags(command, name="smnp"):
    yield name
    for parameter in command.params:
        if parameter.param_type_name == "option":
            yield from (f"{name} {flag}" for flag in (*parameter.opts, *parameter.secondary_opts))
    for word, inner in getattr(command, "commands", {}).items():
        yield from flags(inner, f"{name} {word}")


def interface():
    from smnp_jax.cli.commands import app

    return {*python_names(), *flags(typer.main.get_command(app))}


if __name__ == "__main__":
    print("\n".join(sorted(interface())))
