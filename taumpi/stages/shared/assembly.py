"""From the list of stages to the likelihood methods that a config may name, and to the stages of one run."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from taumpi.config.likelihoods import LikelihoodSettings
from taumpi.config.variants import Variant
from taumpi.engine.fingerprints import Inputs
from taumpi.engine.services import Services
from taumpi.stages import STAGES
from taumpi.stages.shared.base import Config, Plan, Staleness, World
from taumpi.stages.shared.family import Family
from taumpi.stages.shared.input_files import InputFiles
from taumpi.stages.shared.method import Method
from taumpi.stages.shared.selection import Choice


def methods() -> dict[str, type[LikelihoodSettings]]:
    return {stage.method: stage.Settings for listed in STAGES if issubclass(stage := listed.load(), Method)}


def _survey(config: Config) -> dict[str, Inputs]:
    def files(own: Config) -> Config:
        return own.model_copy(update={"output": None, "mcmc": None, "variants": None})

    main = Inputs.survey(files(config))
    varied = {n: Inputs.survey(files(v.config), known=main, under=f"variants.{n}") for n, v in config.varied.items()}
    return {"": main} | varied


def _narrowed(choice: Choice, variant: Variant) -> Choice | None:
    """Return the part of what is asked that a variant covers, if there is any."""

    def within(asked: Sequence[str], only: list[str] | None, known: Collection[str]) -> list[str] | None:
        return [name for name in only or known if not asked or name in asked] or (None if asked else [])

    pairs = within(choice.pairs, variant.only.pairs, variant.config.all_pairs)
    likelihoods = within(choice.likelihoods, variant.only.likelihoods, variant.config.likelihoods)
    return None if pairs is None or likelihoods is None else replace(choice, pairs=pairs, likelihoods=likelihoods)


def _member(config: Config, inputs: Inputs, name: str, family: Family, *given: object) -> Plan:
    main = family.members[""][Plan] if name else None
    plan = Plan(config.output, inputs, mock=config.mock or inputs.mock, name=name, main=main)
    services = family.members[name] = Services(config, plan, family, *given)
    for listed in STAGES:
        plan.add(listed.name, services[listed.load()])
    plan.table_names = config.table_names()
    plan.files_read = services[InputFiles]
    return plan


def assemble(config: Config, choice: Choice, world: World) -> Services:
    """Return the services of the main analysis, or of the variant that is chosen. Collective."""
    inputs, members, console = world.once(lambda: _survey(config)), dict[str, Services](), world.console
    shared, everything = (world, console, Staleness(world=world, console=console)), Choice(choice.name)
    main = _member(config, inputs[""], "", Family(members), everything if choice.variant else choice, *shared)
    for name, variant in config.varied.items():
        own = variant.config.model_copy(update={"output": config.output / "variants" / name})
        asked = _narrowed(choice, variant) or (choice if name == choice.variant else None)
        plan = _member(own, inputs[name], name, Family(members, variant.sections), asked or everything, *shared)
        if asked and not choice.variant:
            absent = [problem for file, problem in inputs[name].problems.items() if file not in inputs[""].problems]
            if absent and variant.only.if_present:
                console.log_once(f"a variant is left out. {absent[0]}")
            else:
                main.variants.append(plan)
    for note in config.notes:
        console.warn(note)
    console.mock = main.family[choice.variant].mock
    return members[choice.variant]
