"""Lets a command declare its flags in groups. `-h` shows the first group, and `--help` all."""

import inspect
import os
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

from typer import Argument, Option
from typer.core import TyperCommand

from capmin_compiler.ops.errors import OptionError

Handler = Callable[..., None]

_MAIN_GROUP = "main_options"

OPTIONAL_NAME = "[NAME]"
"""The metavar of a flag whose value may be left out. The value is then the empty string."""


@dataclass(frozen=True)
class Flag:
    """Describes one command-line option or positional argument.

    Attributes:
        name: The keyword under which the library takes the value.
        kind: The type that Typer converts the text to.
        help: The text that `--help` shows.
        metavar: The placeholder for the value in `--help`.
        spellings: How the flag is typed. By default it is the name with dashes, and a boolean also
            has a `--no-` form.
        former: A spelling from an earlier release, which still works but is not shown in the help.
        read: A function that parses the value further. It takes the flag, for its error messages,
            and the value.
        required: Whether the flag must be given.
        positional: Whether it is a positional argument. Those are always required.
    """

    name: str
    kind: Any
    help: str
    metavar: str | None = None
    spellings: tuple[str, ...] = ()
    former: str | None = None
    read: Callable[[str, str], Any] | None = None
    required: bool = False
    positional: bool = False

    def but(self, **changes: Any) -> Self:
        """Return a copy with these fields replaced."""
        return replace(self, **changes)

    def parameter(self, heading: str) -> inspect.Parameter:
        """Return the function parameter that declares this flag to Typer, under `heading`."""
        settings: Any = {"help": self.help, "metavar": self.metavar, "show_default": False}
        info = Argument if self.positional else Option
        required = self.required or self.positional
        kind = self.kind if required else self.kind | None
        spellings = (*self.spellings, self.former) if self.former else self.spellings
        return inspect.Parameter(
            self.name,
            inspect.Parameter.KEYWORD_ONLY,
            default=inspect.Parameter.empty if required else None,
            annotation=Annotated[kind, info(*spellings, rich_help_panel=heading, **settings)],
        )


def switch(name: str, text: str) -> Flag:
    """Return a boolean flag that has no `--no-` form."""
    return Flag(name, bool, text, spellings=(f"--{name.replace('_', '-')}",))


def takes(*examples: str, **groups: Iterable[Flag]) -> Callable[[Handler], Handler]:
    """Return a decorator that gives a command these flags, and its help these example lines.

    Each keyword is a heading in `--help`. `-h` shows only the group `main_options`. The handler
    receives only the flags that the user set, so the library's defaults apply to the others.
    """
    flags = {flag.name: (flag, heading) for heading, group in groups.items() for flag in group}

    def declare(handler: Handler) -> Handler:
        def command(**values: Any) -> None:
            given = {name: value for name, value in values.items() if value is not None}
            for name, value in given.items():
                if read := flags[name][0].read:
                    given[name] = read(f"--{name.replace('_', '-')}", value)
            handler(**given)

        parameters = [flag.parameter(heading) for flag, heading in flags.values()]
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {one.name: one.annotation for one in parameters}
        command.__doc__ = handler.__doc__
        vars(command).update(examples=examples, flags=[flag for flag, _ in flags.values()])
        return command

    return declare


def _is_name(word: str) -> bool:
    """Return whether a word can be an optional value: it is no flag, model or existing file."""
    return not (word.startswith("-") or word.endswith(".onnx") or os.path.isfile(word))


class GroupedCommand(TyperCommand):
    """Extends Typer's command to list its flags under plain-text headings.

    Typer itself shows headings only in Rich's boxes, which are slow to import and wrap badly.
    """

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Parse the arguments, without taking a flag or a file as an optional value.

        A flag that takes one value may be given only once, or the first would be lost in silence.
        """
        optional = [
            word for one in self.params if one.metavar == OPTIONAL_NAME for word in one.opts
        ]
        words = [
            f"{word}=" if word in optional and not _is_name(after) else word
            for word, after in zip(args, [*args[1:], "-"], strict=False)
        ]
        _, _, given = self.make_parser(ctx).parse_args(list(words))
        for flag, times in Counter(given).items():
            if times > 1 and not (flag.multiple or getattr(flag, "is_flag", False)):
                hint = ' A circuit file can extend another with base = "NAME".'
                raise OptionError(
                    f"{flag.opts[0]} takes one value, and is given {times} times. Give it once."
                    + (hint if flag.name == "circuit" else "")
                )
        ctx.meta["brief_help"] = "-h" in words and "--help" not in words
        return super().parse_args(ctx, words)

    def _positional_names(self) -> dict[str | None, str]:
        """Return how each positional argument is shown. Typer would add braces and Python types."""
        flags = vars(self.callback)["flags"]
        return {flag.name: flag.metavar or flag.name.upper() for flag in flags if flag.positional}

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        """Return the words of the usage line that follow the command's name."""
        return [*self._positional_names().values(), "[OPTIONS]"]

    def _help_by_heading(self, ctx: Any) -> dict[str, list[tuple[str, str]]]:
        """Return the (spelling, help) of each flag, under its group's heading."""
        former = {flag.name: flag.former for flag in vars(self.callback)["flags"]}
        positional = self._positional_names()
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.params:
            if record := parameter.get_help_record(ctx):
                spelling, text = record
                if parameter.name in positional:
                    spelling = positional[parameter.name]
                if hidden := former.get(parameter.name):
                    spelling = spelling.replace(f", {hidden}", "")
                heading = getattr(parameter, "rich_help_panel", None) or _MAIN_GROUP
                sections.setdefault(heading, []).append((spelling, text))
        return sections

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Write the examples, and then the main flags for `-h`, or all flags for `--help`."""
        examples = vars(self.callback)["examples"]
        with formatter.section("Examples" if len(examples) > 1 else "Example"):
            for line in examples:  # not wrapped, so that it can be copied
                formatter.write(f"  {line}\n")
        sections = self._help_by_heading(ctx)
        shown = {_MAIN_GROUP: sections[_MAIN_GROUP]} if ctx.meta.get("brief_help") else sections
        for heading, records in shown.items():
            with formatter.section(heading.replace("_", " ").capitalize()):
                formatter.write_dl(records)
        formatter.write_paragraph()
        more = sum(map(len, sections.values())) - sum(map(len, shown.values()))
        further = f"`{ctx.command_path} --help` shows {more} more options. " * bool(more)
        formatter.write_text(
            f"{further}In the manual, docs/commands.md describes every option, and docs/glossary.md"
            " explains the terms."
        )
