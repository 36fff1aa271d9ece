"""Stages with no physics: words from a file, their lengths a word at a time, and a view of the total."""

from pathlib import Path

from taumpi.engine.builder import Builder
from taumpi.engine.console import Summary
from taumpi.engine.costs import Cost
from taumpi.engine.fingerprints import Inputs
from taumpi.engine.plan import Plan, makes
from taumpi.engine.ranks import World
from taumpi.engine.stage import Stage, View
from taumpi.engine.staleness import Staleness
from taumpi.engine.targets import Recipe
from taumpi.errors import UserError
from taumpi.products.kind import Product

WORDS, LENGTHS = Product("words", "words.h5"), Product("lengths", "lengths/{}.h5")


class Toy(Stage):
    def __init__(self, plan, world, settings):
        super().__init__(plan, world)
        self.settings = settings


class Split(Toy):
    @makes(WORDS)
    def words(self):
        options = {name: self.settings[name] for name in ("light", "unaffected_by") if name in self.settings}
        return Recipe({"text": self.settings["text"]}, **options)

    def targets(self):
        return [self.plan(WORDS)]

    def wanted(self):
        return False

    def build(self, stale):
        for target in self.world.share(stale, "split"):
            target.write({"words": self.settings["text"].read_text().split(), "warnings": ["it is a toy"]})


class Measure(Toy):
    @makes(LENGTHS)
    def lengths(self, unit):
        return Recipe({"scale": self.settings["scales"][unit]}, [self.plan(WORDS)])

    def targets(self):
        return [self.plan(LENGTHS, unit) for unit in self.settings["scales"]]

    def cost(self, target):
        return Cost(tasks=3, seconds=2, memory=self.settings.get("memory", 0))

    def _length(self, word, unit):
        self.settings.setdefault("measured", []).append(word)
        if word == self.settings.get("refused"):
            raise UserError(f"{word} is refused")
        return {"length": len(word) * self.settings["scales"][unit] // (word != self.settings.get("bug"))}

    def build(self, stale):
        words = self.plan(WORDS).read()["words"]
        for target in stale:
            for word in self.world.share(words, "measure"):
                target.checkpoints.keep(word, self._length, word, *target.key)
            if self.world.is_root:
                target.write({"total": sum(part["length"] for part in target.checkpoints.read(words))})


class Show(View):
    def present(self):
        self.console.show(Summary({f"total {self.plan(LENGTHS, 'once').read()['total']}": ""}))


def builder(folder, world=None, **changes):
    settings = {"text": Path(folder) / "text", "scales": {"once": 1, "twice": 2}} | changes
    world = world or World()
    plan = Plan(Path(folder) / "out", Inputs.survey(settings))
    plan.add("split", Split(plan, world, settings))
    plan.add("measure", Measure(plan, world, settings))
    plan.add("show", Show(plan, world))
    return Builder(plan, world, Staleness(world))
