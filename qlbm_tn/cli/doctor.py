"""``qlbm-tn doctor``."""

import click

from qlbm_tn.errors import DeviceError


@click.command()
@click.option("--device", metavar="D", help="The GPU to check, such as cuda:1. Naming one makes its absence an error.")
@click.option("--measure/--no-measure", default=True, help='Whether to measure the crossover that "auto" uses.')
def doctor(device: str | None, measure: bool) -> None:
    """Show versions, BLAS and devices. On a GPU, check every kernel against the CPU and measure the crossover."""
    from qlbm_tn.studies import doctor as probes

    def row(name: str, text: str) -> None:
        click.echo(f"{name:<23}{text}")

    row("versions", ", ".join(f"{name} {version}" for name, version in probes.versions().items()))
    for library in probes.blas_libraries():
        row("BLAS", library)
    try:
        for card in probes.gpus():
            row("GPU", card)
    except DeviceError as error:
        if device:
            raise
        row("GPU", f'none, so "auto" runs on the CPU. {error}')
        return
    failed = False
    for name, failure in probes.checks(device or "cuda"):
        row(name, f"FAILED: {failure}" if failure else "agrees with the CPU")
        failed |= bool(failure)
    if failed:
        raise DeviceError('the GPU failed a check. Use device "cpu" until that is mended.')
    if measure:
        found = probes.measure_crossover(device or "cuda", lambda text: row("timing", text))
        row('"auto" uses the GPU', f"from bond {found.bond or 'none'}, and from a batch of {found.runs or 'none'}")
        row("saved in", str(found.path()))
