"""How often each kind of drawn bracket misses an exact value. It prints a Markdown table.

Usage, from the project's root: python -m scripts.coverage [RUNS] [BOOK ...]
"""

import sys
from collections import Counter

import jaxflood as jf
from tests.engines.exact_laws import BOOKS, misses

KINDS = ["mean", "tvar", "median", "interval", "aal", "chance", "recovery", "attach_chance"]


def main(runs, names):
    print(f"| Book, {runs} runs | From | " + " | ".join(KINDS) + " |")
    print("| --- " * (len(KINDS) + 2) + "|")
    for name in names:
        book = BOOKS[name]
        truth = book.truth()
        model = book.model()
        for kind, source in ("rows", model), ("summary", jf.summarise(model)):
            missed = Counter()
            for seed in range(runs):
                missed.update(misses(book.run(source, seed=seed), truth))
            cells = [str(int(missed[each])) if each in missed else "-" for each in KINDS]
            print(f"| {name} | {kind} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200, sys.argv[2:] or list(BOOKS))
