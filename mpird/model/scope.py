"""The names that a config's expressions may use, and what each stands for."""

import math
import re
from collections.abc import Sequence

from mpird.config.arrays import label_of
from mpird.config.schema import Config, Source
from mpird.errors import InputError, suggest
from mpird.expressions.curves import Curve
from mpird.expressions.evaluate import evaluate
from mpird.expressions.graph import Node, constant, replace, rewrite, symbol, symbols, walk
from mpird.expressions.parser import KEYWORDS, NAME, OVER_LATTICE, parse
from mpird.inputs.opening import Use, open_file
from mpird.inputs.raster import Raster
from mpird.lattice.geometry import AXES
from mpird.model.lines import PIVOT, level_of, line_of, slope_of

INDICES = tuple(f"i{axis}" for axis in AXES)
RESERVED = (*AXES, *INDICES, "t", "pi")
RANDOM, SUM = "random()", "total()"


class _Pending(Exception):
    """A parameter that must be resolved first."""


class Scope:
    """Turns config values into graphs.

    A constant parameter stays a symbol, with its value in `constants`, so that kernels take it at
    run time. Any other parameter is replaced by its definition. A file is a symbol named by its key.
    A pool is a line in time, as in `lines.py`, and so is a sum over the lattice that a reaction or a wall uses.
    """

    def __init__(self, config: Config) -> None:
        self.pools = tuple(name for name, section in config.species.items() if section.well_mixed)
        self.species = tuple(name for name in config.species if name not in self.pools)
        """Those on the lattice."""
        self.shape = tuple(config.lattice.shape[::-1])
        self.dimension = len(self.shape)
        self.constants: dict[str, float] = {}
        self.rasters: dict[str, Raster] = {}
        self.curves: dict[str, Curve] = {}
        self._definitions = config.parameters
        self._parameters: dict[str, Node] = {}
        self._made_from: dict[str, set[str]] = {}
        # Kept for each node, or a chain of parameters would be walked again for each of its links.
        self._variables: dict[Node, frozenset[str]] = {}
        self.lines: dict[Node, str] = {}
        """The name of each pool and each sum, by its line."""
        self.sums: dict[str, Node] = {}
        self.sum_keys: dict[str, str] = {}
        """Where each is first used."""
        self._check_names()
        for name in self.pools:
            self._add_line(name)
        for name in config.parameters:
            self._resolve(name)

    def _check_names(self) -> None:
        for section, names in (("parameters", self._definitions), ("species", (*self.species, *self.pools))):
            for name in names:
                if not re.fullmatch(NAME, name):
                    raise InputError(f"{section}.{name}: a name is letters, digits and _, and starts with a letter.")
                if name in (*RESERVED, *KEYWORDS) or (section, name) == ("species", "time"):
                    raise InputError(f"{section}.{name}: '{name}' is reserved. Choose another name, like {name}_1.")
                if section == "species" and name in self._definitions:
                    raise InputError(f"species.{name}: '{name}' is a parameter too. Rename or remove one.")

    def _add_line(self, name: str) -> None:
        self.lines[line_of(name)] = name
        self.constants |= dict.fromkeys((level_of(name), slope_of(name), PIVOT), 0.0)

    @property
    def line_numbers(self) -> list[str]:
        """The constants that are not so for long, as a time loop sets them for each stretch."""
        return [one for name in self.lines.values() for one in (level_of(name), slope_of(name), PIVOT)]

    def summed(self, graph: Node, key: str) -> Node:
        """The graph with a line in place of each sum over the lattice."""

        def rule(node: Node, _: Node) -> Node:
            if node.operation not in OVER_LATTICE:
                return node
            if node.operation == "ecg":
                raise InputError(f"{key}: ecg() cannot act on the solution. Use it under series.values alone.")
            name = next((name for name, known in self.sums.items() if known is node), None)
            if name is None:
                name = f"{node.operation}() number {len(self.sums) + 1} in {key}"
                self.sums[name], self.sum_keys[name] = node, key
                self._add_line(name)
            return line_of(name)

        return rewrite([graph], rule)[0]

    def without_lines(self, graphs: Sequence[Node]) -> list[Node]:
        """With each pool and each sum as a plain symbol, so that any t which is left is the config's own."""
        return replace(graphs, {line: symbol(name) for line, name in self.lines.items()}) if self.lines else [*graphs]

    def _resolve(self, wanted: str) -> None:
        """Parameters may use each other in any order, in chains of any length."""
        # A dict, for its order and its quick look-up.
        chain = {} if wanted in self._parameters else {wanted: None}
        while chain:
            name = next(reversed(chain))
            key = f"parameters.{name}"
            try:
                graph = self.graph(
                    self._definitions[name], key, space=True, time=True, species=True, random=True, over_lattice=True
                )
            except _Pending as pending:
                if pending.args[0] in chain:
                    circle = " → ".join([*list(chain)[list(chain).index(pending.args[0]) :], pending.args[0]])
                    raise InputError(f"{key}: is defined in a circle ({circle}). Give one a number.") from None
                chain[pending.args[0]] = None
                continue
            if self.is_constant(graph):
                self.constants[name] = self.value(graph, key)
                self._made_from[name] = symbols(graph)
                graph = symbol(name)
            self._parameters[chain.popitem()[0]] = graph

    def parameters_behind(self, names: set[str]) -> set[str]:
        """The constant parameters among some names, with all that they are computed from."""
        found: set[str] = set()
        pending = list(names)
        while pending:
            if (name := pending.pop()) in self._made_from and name not in found:
                found.add(name)
                pending += self._made_from[name]
        return found

    def variables(self, graph: Node) -> frozenset[str]:
        """The symbols in a graph that are not constants, with RANDOM if it has random numbers, and SUM if sums."""
        known = self._variables
        for node in walk([graph], stop=known.__contains__):
            if node not in known:
                own = () if self.adds_no_variation(node) else (node.detail if node.operation == "symbol" else RANDOM,)
                own = (SUM,) if node.operation in OVER_LATTICE else own
                known[node] = frozenset(own).union(*(known[operand] for operand in node.operands))
        return known[graph]

    def adds_no_variation(self, node: Node) -> bool:
        return node.detail in self.constants if node.operation == "symbol" else node.operation != "random"

    def is_constant(self, graph: Node) -> bool:
        return not self.variables(graph)

    def value(self, graph: Node, key: str) -> float:
        result = float(evaluate([graph], self.constants)[0])
        if not math.isfinite(result):
            raise InputError(f"{key}: comes to {result}. Look for a division by zero or a negative root.")
        return result

    def number(self, given: float | str, key: str) -> float:
        """The value of a constant expression."""
        graph = self.graph(given, key)
        if not self.is_constant(graph):
            raise InputError(f"{key}: must be a constant, but uses a parameter that is random.")
        return self.value(graph, key)

    def positive(self, given: float | str, key: str) -> float:
        result = self.number(given, key)
        if result <= 0:
            raise InputError(f"{key}: must be positive, not {result:g}.")
        return result

    def numbers(self, given: Sequence[float | str], key: str) -> list[float]:
        return [self.number(item, key) for item in given]

    def graph(
        self,
        given: float | str | Source,
        key: str,
        *,
        space: bool = False,
        time: bool = False,
        species: bool = False,
        random: bool = False,
        over_lattice: bool = False,
        sums: bool = False,
    ) -> Node:
        """The graph of a key's value. The flags say what it may depend on.

        With `over_lattice`, sums over the lattice stay as they are written. With `sums`, they become lines.
        """
        if isinstance(given, Source):
            return self._file(given, key, is_region=False)
        if not isinstance(given, str):
            return constant(given)
        if re.search(r"[\w/]\.(npy|h5|csv|xlsx|png|tiff?|jpg|run)\s*$", given):
            raise InputError(f'{key}: a file is not an expression. Write {{ file = "{given}" }}.')
        graph = parse(given, key, lambda name: self._lookup(name, key), random, over_lattice or sums)
        if SUM in self.variables(graph) and not over_lattice:
            if not sums:
                raise InputError(
                    f"{key}: uses a parameter with total(), mean(), inflow() or ecg(). Those belong in reactions, "
                    "walls, membranes and series.values. Let a pool follow it, and use that."
                )
            graph = self.summed(graph, key)
        for name in sorted(self.variables(graph) - {RANDOM, SUM}):
            allowed, what = (
                (time, "time (t)") if name == "t" else
                (species, f"a species ({name})") if name in self.species else
                (space, f"position ({name})")
            )  # fmt: skip
            if not allowed:
                pools = (f"a pool ({self.lines[node]})" for node in walk([graph]) if node in self.lines and name == "t")
                what = next(pools, what)
                uses = ["numbers", "constant parameters", *["position"] * space, *["t"] * time]
                raise InputError(f"{key}: cannot depend on {what}. It may use {', '.join(uses)}.")
        return graph

    def _lookup(self, name: str, key: str) -> Node:
        if name in self._definitions:
            if name not in self._parameters:
                raise _Pending(name)
            return self._parameters[name]
        if name == "pi":
            return constant(math.pi)
        if name in AXES[self.dimension :] or name in INDICES[self.dimension :]:
            raise InputError(f"{key}: uses {name}, but lattice.shape has {self.dimension} axis(es). Remove it.")
        if name in self.pools:
            return line_of(name)
        if name in self.species or name in RESERVED:
            return symbol(name)
        advice = suggest(name, [*RESERVED, *self.species, *self.pools, *self._definitions])
        raise InputError(f"{key}: '{name}' is not a parameter or a species. {advice} Or define it under [parameters].")

    def _file(self, source: Source, key: str, is_region: bool) -> Node:
        time = None if source.time is None else self.number(source.time, f"{key}.time")
        default = key.split(".")[-1 if key.startswith("series") else 1]
        use = Use(key, default, self.shape, self.species, time, self.levels(source.range, key), is_region)
        opened = open_file(source, use)
        if isinstance(opened, Raster):
            self.rasters[key] = opened
            return symbol(key)
        if not key.startswith("parameters."):
            raise InputError(
                f"{key}: {label_of(source.file)} has times and no position: it is a function of time. Name it under "
                "[parameters], and use that name in a reaction, a wall or a source."
            )
        self.curves[key] = opened
        return opened.of(symbol("t"))

    def levels(self, given: Sequence[float | str] | None, key: str) -> tuple[float, ...] | None:
        if given is not None and len(given) != 2:
            raise InputError(f"{key}.range: takes two values, those of black and of white.")
        return None if given is None else tuple(self.numbers(given, f"{key}.range"))

    def region(self, given: float | str | Source, key: str, time: bool = False) -> Node:
        """A graph that is 1 inside and 0 outside. In a file, inside is above one half."""
        if isinstance(given, Source):
            return self._file(given, key, is_region=True) > 0.5
        return Node("not_equal", self.graph(given, key, space=True, time=time, random=True), 0)

    def species_named(self, name: str, key: str) -> str:
        if name in self.pools:
            raise InputError(
                f"{key}: {name} is well mixed, and has no cells or walls. Name a species on the lattice. A pool is "
                "changed by its `reaction` or a stimulus, and is a column of the series."
            )
        if name not in self.species:
            raise InputError(f"{key}: '{name}' is not a species. {suggest(name, self.species)}")
        return name
