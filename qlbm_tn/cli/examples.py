"""``qlbm-tn examples``."""

import click


@click.command()
@click.argument("name", required=False)
def examples(name: str | None) -> None:
    """List the example cases, or print the one called NAME to start a case of your own."""
    from qlbm_tn.problem.gallery import example_names, example_path

    if name is not None:
        click.echo(example_path(name).read_text(encoding="utf-8"), nl=False)
        return
    for each in example_names():
        headline = example_path(each).read_text(encoding="utf-8").splitlines()[0].lstrip("# ")
        click.echo(f"{each:<14}{headline}")
