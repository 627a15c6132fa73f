"""Print Markdown tables."""


def row(*cells):
    print(
        "| " + " | ".join(f"{x:.3f}" if isinstance(x, float) else str(x) for x in cells) + " |",
        flush=True,
    )


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))
