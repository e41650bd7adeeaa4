"""The commands, by task and in the order of work, as `npsa --help` lists them."""

from collections.abc import Callable
from typing import Any

from typer.core import TyperGroup

from npsa.cli import analyses, data, fitting

Command = Callable[..., None]

TASKS: dict[str, tuple[Command, ...]] = {
    "Try it": (fitting.demo,),
    "Prepare and look at the data": (data.convert, data.check, data.explore, data.nca, data.assay),
    "Build and fit a model": (data.models, fitting.structures, fitting.fit, analyses.covariates),
    "Use a fit or points from elsewhere": (fitting.import_, fitting.evaluate, fitting.predict),
    "Check and compare fits": (analyses.report, analyses.validate, fitting.compare),
    "Describe the population": (analyses.population, analyses.tables, analyses.exposure),
    "Study regimens": (analyses.simulate, analyses.pta, analyses.dosing_table, analyses.sampling_times),
    "Dose a patient": (analyses.forecast, analyses.dose),
}


def name_of(command: Command) -> str:
    """The command as it is typed. A function whose name would be a word of Python's ends in an underscore."""
    return command.__name__.removesuffix("_").replace("_", "-")


class CommandsByTask(TyperGroup):
    """Lists the commands under their tasks, and never cuts a summary short."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(len(name) for name in self.commands)
        for task, commands in TASKS.items():
            names = [name_of(command) for command in commands]
            with formatter.section(task):
                formatter.write_dl([(name.ljust(width), self.commands[name].help or "") for name in names])
