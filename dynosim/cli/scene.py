"""`dynosim scene`."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

import dynosim
from dynosim.cli import options, output
from dynosim.core.errors import InputError

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Match, tell, plot and embed scene graphs.")

_Graph = Annotated[Path, typer.Argument(metavar="GRAPH", help="A scene graph, or a Spark-DSG file.")]


@app.command()
def match(
    before: Annotated[Path, typer.Argument(metavar="BEFORE", help="The graph of an earlier visit.")],
    after: Annotated[Path, typer.Argument(metavar="AFTER", help="The graph of a later one.")],
    threshold: Annotated[
        float | None, typer.Option(help="The largest embedding distance of a match.  [default: from the data]")
    ] = None,
    method: Annotated[str, typer.Option(help="react, or the baseline, greedy.")] = "react",
    out: Annotated[Path | None, typer.Option(metavar="GRAPH", help="Save BEFORE, updated from AFTER.")] = None,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Sort the objects of two visits into matched, absent and new."""
    options.check_distinct_paths([out], [after])
    with output.stdout_to_stderr():
        old, new = dynosim.SceneGraph.load(before), dynosim.SceneGraph.load(after)
        matching = dynosim.match_scenes(old, new, threshold=threshold, method=method)
        if out:
            dynosim.revise_scene(old, new, matching)
            old.save(out, overwrite=force)
    if json:
        output.print_json({key: value for key, value in asdict(matching).items() if key != "threshold_stated"})
        return
    output.print_fields(
        [
            ("matched", f"{len(matching.matched)}, which travelled {matching.travel:.2f} m (--json lists them)"),
            ("absent", ", ".join(map(str, matching.absent)) or "none"),
            ("new", ", ".join(map(str, matching.new)) or "none"),
            ("threshold", f"{matching.threshold:.3g}" if matching.threshold else None),
        ]
    )


@app.command()
def tell(
    path: _Graph,
    sentence: Annotated[str, typer.Argument(metavar="SENTENCE", help='As in "I moved the mug to the bedroom".')],
    out: Annotated[Path | None, typer.Option(metavar="GRAPH2", help="Where to save the changed graph.")] = None,
    endpoint: Annotated[
        str | None, typer.Option(metavar="URL", envvar="DYNOSIM_LLM_URL", help="An OpenAI-compatible API to read it.")
    ] = None,
    model: Annotated[str | None, typer.Option(envvar="DYNOSIM_LLM_MODEL", help="The endpoint's model.")] = None,
    timeout: Annotated[
        float, typer.Option(metavar="SECONDS", help="The timeout for each reply of the endpoint.")
    ] = 30.0,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Change a graph as a sentence says. The endpoint's key is read from DYNOSIM_LLM_KEY."""
    from dynosim.formats.files import check_writable

    if out:
        check_writable(out, overwrite=force)
    if endpoint and not model:
        raise InputError("--endpoint needs the name of a model; give it with --model")
    key = os.environ.get("DYNOSIM_LLM_KEY")
    reader = dynosim.LanguageModel(endpoint, model, key, timeout) if endpoint and model else None
    with output.stdout_to_stderr():
        graph = dynosim.SceneGraph.load(path)
        reply = dynosim.tell(graph, sentence, language_model=reader)
    if out:
        graph.save(out, overwrite=force)
    if json:
        if reply.reason:
            output.note(reply.summary)
        changes = [change.model_dump(mode="json") for change in reply.changes]
        output.print_json({"changes": changes, "reason": reply.reason})
    else:
        print(reply.summary)


@app.command()
def plot(
    path: _Graph,
    out: options.Picture,
    floor_plan: options.FloorPlan = None,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Draw a graph from above."""
    from dynosim.sim.assets import floor_plan_named
    from dynosim.viewer.plots.figures import check_figure_path, save_figure
    from dynosim.viewer.plots.maps import plot_scene

    check_figure_path(out, overwrite=force)
    with output.stdout_to_stderr():
        graph = dynosim.SceneGraph.load(path)
        save_figure(plot_scene(graph, floor_plan_named(floor_plan), path.name), out, overwrite=force)
    layers = {layer: len(getattr(graph, layer)) for layer in ("rooms", "doors", "places", "objects")}
    output.print_values(layers | {"out": str(out)}, as_json=json)


@app.command()
def embed(
    path: _Graph,
    out: Annotated[Path, typer.Option(metavar="GRAPH2", help="Where to save the graph with its embeddings.")],
    head: Annotated[Path | None, typer.Option(metavar="H.npz", help="Use this trained embedding.")] = None,
    train: Annotated[Path | None, typer.Option(metavar="H.npz", help="Train one on this graph, and save it.")] = None,
    backbone: Annotated[
        str | None, typer.Option(help="A Hugging Face model or its folder.  [default: facebook/dinov2-small]")
    ] = None,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Embed the images that the objects list under `views`. Needs the extra `vision`."""
    from dynosim.formats.files import check_writable

    if head and train:
        raise InputError("--head uses a trained embedding, and --train makes one; give only one of them")
    options.check_distinct_paths([out, train], [head] if head else [])
    for target in filter(None, (out, train)):
        check_writable(target, overwrite=force)
    summary: dict[str, Any] = {}
    with output.stdout_to_stderr():
        graph = dynosim.SceneGraph.load(path)
        embedder = dynosim.ViewEmbedder(**options.drop_unset(backbone=backbone), head=head)
        if train:
            summary["loss"] = embedder.train(graph)
            embedder.save_head(train, overwrite=force)
        summary["views"] = embedder.embed_graph(graph)
    graph.save(out, overwrite=force)
    output.print_values(summary, as_json=json)
