"""The flowgraph of each variant at each swept value."""

import hashlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from scattermap.blocks import ChannelEstimates, InputError, Score, Statistics
from scattermap.blocks.core.frames.base import Frame
from scattermap.blocks.core.setting_values import split_override
from scattermap.blocks.sinks import closed_form
from scattermap.flowgraphs import Flowgraph, find_block
from scattermap.flowgraphs.engine.graph.catalog import find_flowgraph
from scattermap.tools.experiments import sources
from scattermap.tools.experiments.definition import Experiment, Setting, Variant


class Case(NamedTuple):
    variant: str
    value: Any
    """Of the swept setting; None without one."""
    graph: Flowgraph
    warmup: int
    sweeps: int
    informed: bool
    files: dict[Path, sources.Stamp]
    """The user's files that the case reads."""
    key: str
    """Equal for cases that give equal results."""


def make_cases(experiment: Experiment, overrides: Sequence[str] = ()) -> list[Case]:
    """Every case, checked. `overrides` are KEY=VALUE texts that outrank the file's `set` table."""
    swept = experiment.options.swept
    if swept and swept.key in (split_override(text)[0] for text in overrides):
        raise InputError(f"--set {swept.key}: this setting is the swept one")
    cases: list[Case] = []
    for variant in experiment.variants:
        try:
            cases += _cases_of(experiment, variant, overrides)
        except InputError as error:
            raise InputError(f"{experiment.path}: variant '{variant.name}': {error}") from None
    return cases


def _cases_of(experiment: Experiment, variant: Variant, overrides: Sequence[str]) -> Iterator[Case]:
    options, swept = experiment.options, experiment.options.swept
    given = [Setting(*split_override(text), Path()) for text in overrides]
    if "system.seed" in {
        swept and swept.key,
        *(each.key for each in experiment.common + given + variant.settings),
    }:
        raise InputError("system.seed: each trial has its own; `seed` gives the first")
    if swept and swept.key in (each.key for each in variant.settings):
        raise InputError(f"{swept.key}: this setting is the swept one")
    start = Flowgraph.load(find_flowgraph(variant.flowgraph.value, variant.flowgraph.folder))
    extra = [(experiment.folders["files"] / name).absolute() for name in options.files]
    for value in swept.values if swept else [None]:
        graph = start.copy()
        point = [Setting(swept.key, value, experiment.folders["swept"])] if swept else []
        _apply(graph, experiment.common, given, variant.settings + point)
        for name in variant.remove:
            graph.remove(name)
        if closed_form.METRIC in (options.metrics or options.plots or ()):
            _add_closed_form(graph)
        _remove_unread(graph)
        graph.run.pop("pace", None)
        graph.place, graph.hosts = {}, {}
        plan = graph.check()
        files = sources.stamps([*sources.files_of(plan), *extra])
        identity = [plan.graph.to_toml(), options.warmup, options.sweeps, sources.own_digest()]
        identity += [sources.digest(*each) for each in files.items()]
        key = hashlib.sha256(repr(identity).encode()).hexdigest()[:20]
        yield Case(variant.name, value, plan.graph, options.warmup, options.sweeps, plan.informed, files, key)


def _apply(graph: Flowgraph, common: list[Setting], texts: list[Setting], own: list[Setting]) -> None:
    """Types change first, so that a parameter is read as the block that gets it declares it."""
    for types in (True, False):
        for settings in (common, texts, own):
            for key, value, folder in settings:
                if key.endswith(".type") == types:
                    value = graph.read_value(key, value) if settings is texts else value
                    graph.set(key, graph.value_beside(folder, key, value))


def _remove_unread(graph: Flowgraph) -> None:
    """A block beside the loop, such as the table of paths, is not run unless some score can come of it."""
    for name, spec in list(graph.blocks.items()):
        kind = find_block(spec.type)
        is_read = any(edge.source == name for edge in graph.edges)
        if (
            kind.background
            and not is_read
            and not any(issubclass(each, Score) for each in kind.outputs.values())
        ):
            graph.remove(name)


def _add_closed_form(graph: Flowgraph) -> None:
    if any(find_block(spec.type) is closed_form.ClosedForm for spec in graph.blocks.values()):
        return
    estimates, statistics = (_output(graph, kind) for kind in (ChannelEstimates, Statistics))
    scored = graph.blocks["scorer"].params.get("group") if "scorer" in graph.blocks else None
    graph.set(f"{estimates.partition('.')[0]}.report_filter", True)
    graph.add("closed_form", "closed_form", group=scored)
    graph.connect(estimates, "closed_form.estimates")
    graph.connect(statistics, "closed_form.statistics")


def _output(graph: Flowgraph, kind: type[Frame]) -> str:
    for name, spec in graph.blocks.items():
        for port, sent in find_block(spec.type).outputs.items():
            if issubclass(sent, kind):
                return f"{name}.{port}"
    raise InputError(f"{closed_form.METRIC}: needs a block that sends {kind.__name__}")
