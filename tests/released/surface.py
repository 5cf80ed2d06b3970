"""What the mcnode in this process offers to its callers, and what it requires of them.

Both are sets of statements. A later version may offer more, and require less.
"""

import dataclasses
import inspect
import json

import click

import mcnode
from mcnode.cli.main import cli


def surface():
    facts = [*_command("mcnode", cli)]
    for name in mcnode.__all__:
        facts += _object(name, getattr(mcnode, name))
    return {kind: sorted({f for k, f in facts if k == kind}) for kind in ("offers", "requires")}


def _command(name, command):
    context = click.Context(command, **command.context_settings)
    yield "offers", name
    arguments = [each for each in command.params if isinstance(each, click.Argument)]
    for place, argument in enumerate(arguments, 1):
        yield "offers", f"{name}: argument {place}"
        if argument.nargs == -1:
            yield "offers", f"{name}: any number of arguments"
        if argument.required:
            yield "requires", f"{name}: argument {place}"
    for option in command.get_params(context):
        if isinstance(option, click.Option):
            yield from _option(name, option)
    if isinstance(command, click.Group):
        for each in command.list_commands(context):
            yield from _command(f"{name} {each}", command.get_command(context, each))


def _option(command, option):
    for flag in (*option.opts, *option.secondary_opts):
        name = f"{command} {flag}"
        yield "offers", name if option.is_flag else f"{name} VALUE"
        if option.multiple:
            yield "offers", f"{name}, repeated"
        if option.required:
            yield "requires", name
        for choice in getattr(option.type, "choices", ()):
            yield "offers", f"{name} {choice}"


def _object(name, value):
    yield "offers", name
    if inspect.isroutine(value) or dataclasses.is_dataclass(value):
        yield from _signature(name, value)
    if not inspect.isclass(value):
        return
    for base in value.__mro__:
        if base.__module__ == "builtins" or base.__name__ in mcnode.__all__:
            yield "offers", f"{name} is a {base.__name__}"
    for method in getattr(value, "__abstractmethods__", ()):
        yield "requires", f"{name}: a subclass defines {method}"
    for field in dataclasses.fields(value) if dataclasses.is_dataclass(value) else ():
        if not field.name.startswith("_"):
            yield "offers", f"{name}.{field.name}"
    for member, inner in inspect.getmembers(value):
        if not member.startswith("_"):
            yield "offers", f"{name}.{member}"
            if inspect.isfunction(inner) or inspect.ismethod(inner):
                yield from _signature(f"{name}.{member}", inner)


def _signature(name, function):
    for place, each in enumerate(inspect.signature(function).parameters.values(), 1):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield "offers", f"{name}({each.kind.description})"
            continue
        if each.kind is not each.POSITIONAL_ONLY:
            yield "offers", f"{name}({each.name}=)"
        if each.kind is not each.KEYWORD_ONLY:
            yield "offers", f"{name}({each.name} in place {place})"
        if each.default is each.empty:
            yield "requires", f"{name}({each.name})"


if __name__ == "__main__":
    print(json.dumps(surface()))
