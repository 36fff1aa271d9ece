"""From a config and the list of stages to the contexts and plans of one run."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from taumpi.config.likelihoods import LikelihoodSettings
from taumpi.config.schema import Config, Variant
from taumpi.engine.fingerprints import Inputs
from taumpi.engine.plan import MAIN, Plan
from taumpi.engine.ranks import World
from taumpi.engine.staleness import Staleness
from taumpi.stages import STAGES
from taumpi.workflow.context import Context
from taumpi.workflow.likelihood_stage import LikelihoodStage
from taumpi.workflow.selection import Request


def methods() -> dict[str, type[LikelihoodSettings]]:
    """Return the settings of each likelihood method that a config may name."""
    stages = [entry.load() for entry in STAGES]
    return {stage.method: stage.Settings for stage in stages if issubclass(stage, LikelihoodStage)}


def _survey(config: Config) -> dict[str, Inputs]:
    """Look at the input files of the main analysis and of each variant."""

    def inputs_only(whole: Config) -> Config:
        return whole.model_copy(update={"output": None, "mcmc": None, "variants": None})

    inputs = {MAIN: Inputs.survey(inputs_only(config))}
    for name, variant in config.varied.items():
        inputs[name] = Inputs.survey(inputs_only(variant.config), known=inputs[MAIN], under=f"variants.{name}")
    return inputs


def _covered(asked: Sequence[str], only: list[str] | None, known: Collection[str]) -> list[str]:
    return [name for name in only or known if not asked or name in asked]


def _request_of_variant(request: Request, variant: Variant) -> Request | None:
    """Return the part of a request that a variant covers, or None if it covers nothing that is asked for."""
    pairs = _covered(request.pairs, variant.only.pairs, variant.config.all_pairs)
    likelihoods = _covered(request.likelihoods, variant.only.likelihoods, variant.config.likelihoods)
    if (request.pairs and not pairs) or (request.likelihoods and not likelihoods):
        return None
    return replace(request, pairs=pairs, likelihoods=likelihoods)


def _add_stages(context: Context) -> None:
    for entry in STAGES:
        context.plan.add(entry.name, entry.load()(context))
    context.plan.table_names = context.config.table_names()
    context.plan.describe_files = context.input_files.describe


def _variant_context(main: Context, name: str, inputs: Inputs, request: Request) -> Context:
    variant = main.config.varied[name]
    config = variant.config.model_copy(update={"output": main.config.output / "variants" / name})
    plan = Plan(config.output, inputs, mock=config.mock or inputs.mock, name=name, main=main.plan)
    context = Context(config, plan, request, main.world, main.staleness, main, variant.sections)
    _add_stages(context)
    return context


def assemble(config: Config, request: Request, world: World) -> Context:
    """Return the context of the main analysis, or of the variant that is asked for. Collective."""
    inputs = world.on_root(lambda: _survey(config))
    everything = Request(request.name)
    plan = Plan(config.output, inputs[MAIN], mock=config.mock or inputs[MAIN].mock)
    main = Context(config, plan, everything if request.variant else request, world, Staleness(world))
    _add_stages(main)

    contexts = {MAIN: main}
    for name, variant in config.varied.items():
        covered = _request_of_variant(request, variant)
        fallback = request if name == request.variant else everything
        contexts[name] = _variant_context(main, name, inputs[name], covered or fallback)
        if covered is None or request.variant:
            continue
        absent = [problem for file, problem in inputs[name].problems.items() if file not in inputs[MAIN].problems]
        if absent and variant.only.if_present:
            world.console.log_once(f"a variant is left out. {absent[0]}")
        else:
            plan.variants.append(contexts[name].plan)

    for note in config.notes:
        world.console.warn(note)
    world.console.mock = contexts[request.variant].plan.mock
    return contexts[request.variant]
