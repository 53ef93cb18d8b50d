"""The entry point of the command line.

Each subcommand imports its engine only when it runs, so that `--help` starts quickly.
"""

import io
import signal
import sys
import textwrap
from collections.abc import Callable
from importlib import import_module
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand

import fastqn
from fastqn import _checks as check
from fastqn._atomic_files import destination
from fastqn._cli import compile_command, design_commands, model_commands, sweep_commands
from fastqn._cli.flags import as_typed, note_flags
from fastqn._cli.options import PictureOption
from fastqn._display import WIDTH
from fastqn._errors import FastqnError, InputError, OverloadError
from fastqn._model_files.loading import example_path, example_paths
from fastqn._plots import style

app = typer.Typer(
    help="Queueing networks whose blocked customers are lost or try again.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"fastqn {fastqn.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


class _Command(TyperCommand):
    """A command that refuses a repeated option, rather than silently using its last value."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        note_flags(self.params)
        *_, given = self.make_parser(ctx).parse_args(list(args))
        for at, flag in enumerate(given):
            if flag in given[:at] and not (flag.multiple or getattr(flag, "is_flag", False)):
                raise InputError(f"{flag.opts[0]} is given twice; keep one")
        return super().parse_args(ctx, args)


_COMMANDS: tuple[Callable[..., None], ...] = (
    model_commands.solve,
    model_commands.simulate,
    model_commands.trace,
    model_commands.stability,
    model_commands.compare,
    design_commands.sensitivities,
    design_commands.optimize,
    sweep_commands.sweep,
    sweep_commands.status,
    sweep_commands.export,
    sweep_commands.plot,
)
for _command in _COMMANDS:
    app.command(cls=_Command)(_command)
app.command("compile", cls=_Command)(compile_command.compile_kernels)


@app.command()
def example(name: Annotated[str | None, typer.Argument(metavar="[NAME]")] = None) -> None:
    """List the shipped models, or print one: fastqn example ring > ring.toml."""
    if name is not None:
        print(example_path(name).read_text(encoding="utf-8"), end="")
        return
    width = max(map(len, example_paths()))
    for known, path in example_paths().items():
        summary = path.read_text(encoding="utf-8").splitlines()[0].removeprefix("# ")
        indent = " " * (width + 2)
        print(textwrap.fill(f"{known:{width}}  {summary}", WIDTH, subsequent_indent=indent))


@app.command(cls=_Command)
def figures(
    paper: Annotated[
        str, typer.Argument(metavar="PAPER", help="sources, tandem, stability or sharing.")
    ],
    out: PictureOption,
) -> None:
    """Draw a paper's figures, or compare the buffer-sharing policies."""
    check.one_of(paper, "the paper", ("sources", "tandem", "stability", "sharing"))
    destination(out, style.PICTURE_SUFFIXES)
    style.save_figure(import_module(f"fastqn.examples.{paper}_figures").draw(), out)


def _fail(message: object, status: int) -> NoReturn:
    print(f"error: {as_typed(str(message))}", file=sys.stderr)
    sys.exit(status)


def main() -> None:
    """Run the command. Exits with 2 for bad input, 3 for overload, and 1 for any other failure."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # A scheduler sends this at the time limit. Unwinding stops the workers, as after Ctrl-C.
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        app(prog_name="fastqn")
    except OSError as error:
        _fail(error, 1)
    except InputError as error:
        _fail(error, 2)
    except OverloadError as error:
        _fail(error, 3)
    except FastqnError as error:
        _fail(error, 1)
    except MemoryError:
        _fail("out of memory; use a smaller model, or fewer points or measures", 1)
    finally:
        signal.signal(signal.SIGTERM, previous)
