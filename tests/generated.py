"""Seeded configs that mix several features, for the properties that any config must have.

Each feature is a function that changes a plain config of two species in a box of about unit size. A new feature of
mpird joins by getting a function here.
"""

import random

SIDES = (1.0, 0.75, 0.5)
SHAPES = {1: [37], 2: [24, 18], 3: [16, 12, 8]}
FEATURES = {}


class Draft:
    """A config in the making."""

    def __init__(self, seed):
        self.dice = random.Random(seed)
        self.dimension = self.dice.choice([1, 2, 2, 2, 3])
        self.axes = "xyz"[: self.dimension]
        self.lattice = {"shape": list(SHAPES[self.dimension]), "size": list(SIDES[: self.dimension]), "boundary": {}}
        self.species = {
            "u": {"diffusion": "1", "initial": f"1 + exp(-9*{self.distance(0.1)}^2)", "boundary": {}},
            "v": {"diffusion": self.pick("1", "0.4", "0.03"), "initial": "1 + 0.3*cos(4*x)", "boundary": {}},
        }
        rate = self.pick("3*(u - v)", "8*(u*u - v)", "2*(exp(u - 1) - v^1.5)")
        self.species["u"]["reaction"], self.species["v"]["reaction"] = f"-{rate}", rate
        self.scheme = {"method": self.pick("euler", "strang", "adaptive")}
        self.config = {"seed": seed, "species": self.species, "lattice": self.lattice, "scheme": self.scheme}
        self.config["time"] = {"end": self.pick(0.013, 0.031)}
        self.features = []
        self.capacity = "1"
        self.is_closed = True
        """Whether the sum of u and v changes only by what crosses walls."""

    def pick(self, *choices):
        return self.dice.choice(choices)

    def distance(self, shift=0.0):
        """From a point near the middle that is on no line of the lattice."""
        centre = (side / 2 + 0.0137 + shift for side in SIDES)
        return "sqrt(" + " + ".join(f"({x} - {at:.4f})^2" for x, at in zip(self.axes, centre, strict=False)) + ")"

    def free_wall(self, *names):
        """A wall that has no condition yet for these species, or None."""
        walls = [f"{x}_{end}" for x in self.axes for end in ("low", "high") if x not in self.lattice["boundary"]]
        walls = [wall for wall in walls if not (wall == "x_low" and "symmetry" in self.lattice)]
        walls += ["wall"] * 2 * self.dimension * ("domain" in self.lattice)
        free = [wall for wall in walls if all(wall not in self.species[name]["boundary"] for name in names)]
        return self.pick(*free) if free else None

    def set_wall(self, **conditions):
        if wall := self.free_wall(*conditions):
            for name, condition in conditions.items():
                self.species[name]["boundary"][wall] = condition

    def add(self, section, **entry):
        self.config.setdefault(section, []).append(entry)


def feature(dimensions=(1, 2, 3), excludes=()):
    def register(function):
        FEATURES[function.__name__] = function, dimensions, set(excludes)
        return function

    return register


# They are applied in this order, so the lattice comes before its walls.
@feature(dimensions=(2, 3))
def unequal_spacings(draft):
    draft.lattice["shape"][-1] += draft.pick(-3, 7)


@feature(dimensions=(1, 2))
def symmetry(draft):
    draft.lattice["symmetry"] = draft.pick("spherical", "cylindrical") if draft.dimension == 1 else "cylindrical"


@feature(excludes=["symmetry"])
def periodic(draft):
    draft.lattice["boundary"][draft.pick(*draft.axes)] = "periodic"


@feature()
def domain(draft):
    ball, hole = f"{draft.distance()} < 0.43", f"{draft.distance()} > 0.17"
    draft.lattice["domain"] = draft.pick(ball, hole, f"{draft.axes[-1]} < 0.37 + 0.2*x")


@feature(excludes=["domain"])
def mask(draft):
    draft.lattice["mask"] = f"{draft.distance()} > 0.1313"


@feature()
def membrane(draft):
    level, edge = draft.pick((draft.distance(), 0.2931), (f"x + 0.2*{draft.axes[-1]}", 0.4213))
    for name, sign in zip(draft.dice.sample("uv", 2), "<>", strict=True):
        draft.species[name] |= {"domain": f"{level} {sign} {edge}", "reaction": "0"}
    law = draft.pick("u - v", "u/(1 + u) - v/(1 + v)", "u*u - v")
    draft.add("membranes", **{"from": "u", "to": "v", "flux": f"{draft.pick(0.7, 20, 3000)}*({law})"})


@feature()
def varying_diffusion(draft):
    draft.species[draft.pick("u", "v")]["diffusion"] += "*(0.6 + 0.4*sin(7*x))"


@feature()
def changing_diffusion(draft):
    draft.species[draft.pick("u", "v")]["diffusion"] += draft.pick("*(0.2 + 0.2*u + 0.1*v)", "/(1 + u*v)", "*(1 - 9*t)")


@feature(dimensions=(2, 3))
def fibres(draft):
    species = draft.species[draft.pick("u", "v")]
    direction = draft.pick(["1", "0.7", "0.2"], ["cos(x + 2*y)", "sin(x + 2*y)", "0.5"])[: draft.dimension]
    along = species["diffusion"]
    species["diffusion"] = {"along": along, "across": f"{along}*{draft.pick(0.5, 0.2)}", "direction": direction}


@feature()
def cross_diffusion(draft):
    name, other = draft.dice.sample("uv", 2)
    draft.species[name]["cross_diffusion"] = {other: f"{draft.pick(-0.6, 0.25)}*{name}"}


@feature()
def flow(draft):
    name = draft.pick("u", "v")
    draft.species[name]["velocity"] = [f"3*(1 - 0.4*{draft.axes[-1]})", "2*x - 1", "0.5"][: draft.dimension]
    if draft.pick(True, False) and "x" not in draft.lattice["boundary"]:
        draft.species[name]["boundary"]["x_high"] = "outflow"


@feature()
def fixed_wall(draft):
    draft.set_wall(**{draft.pick("u", "v"): {"value": draft.pick("1.4", "1 + (0.2 + 0.4*x)*(1 - exp(-80*t))")}})


@feature()
def reacting_wall(draft):
    name = draft.pick("u", "v")
    law = draft.pick(f"1 - {name}", f"0.5 - {name}/(1 + {name})", f"1 - {name}*{name}", "1e-4")
    draft.set_wall(**{name: {"flux": f"{draft.pick(1, 30, 1e4)}*({law})"}})


@feature(excludes=["membrane"])
def exchanging_wall(draft):
    law = draft.pick("2*(u - v)", "300*(u*u - v)")
    draft.set_wall(u={"flux": f"-{law}"}, v={"flux": law})


@feature()
def gate(draft):
    draft.species["g"] = {"initial": "1", "reaction": f"(2*u/(1 + u) - g)/{draft.pick(0.1, 1e-4)}"}
    if "domain" in draft.species["u"]:
        draft.species["g"]["domain"] = draft.species["u"]["domain"]
    if draft.scheme["method"] != "adaptive":
        draft.scheme["kinetics"] = draft.pick("implicit", "rush-larsen")
    if draft.scheme.get("kinetics") == "rush-larsen":
        # A stiff chain of two states. It throws no dice, so that the other features are drawn as they were.
        flux = "2e4*u*p - 3e4*q"
        draft.species["p"] = draft.species["g"] | {"reaction": f"-({flux})"}
        draft.species["q"] = draft.species["g"] | {"reaction": flux, "initial": "0"}


@feature()
def hold(draft):
    draft.add("holds", species=draft.pick("u", "v"), region="abs(x - 0.7131) < 0.0717", value="1.2 + t")
    draft.is_closed = False


@feature()
def stimulus(draft):
    draft.add("stimuli", species=draft.pick("u", "v"), add=f"0.4*exp(-5*{draft.distance()}^2)", times=[0.0047])
    draft.add("stimuli", species="u", when="t > 0.0061 + 0.003*x*u", set="0.95*u")
    draft.is_closed = False


@feature(excludes=["gate"])
def noise(draft):
    draft.scheme["method"], draft.species["u"]["noise"], draft.is_closed = "euler", "0.003*u", False


@feature()
def activation_map(draft):
    draft.config["maps"] = {"fallen": {"species": "u", "falls_through": 1.6}}


def capacity(draft):
    draft.capacity = "(0.7 + 0.4*sin(5*x))"
    for name in "uv":
        draft.species[name]["capacity"] = draft.capacity


def instant_signal(draft):
    draft.species["s"] = {"capacity": "0", "diffusion": "0.1", "reaction": "3*(u - s)"}
    draft.species["v"]["cross_diffusion"] = draft.species["v"].get("cross_diffusion", {}) | {"s": "-0.3*v"}


def chemical_potential(draft):
    draft.species["m"] = {"capacity": "0", "cross_diffusion": {"u": "-0.002"}, "reaction": "u - m"}
    draft.species["m"] |= {"domain": draft.species["u"]["domain"]} if "domain" in draft.species["u"] else {}
    draft.species["u"]["cross_diffusion"] = draft.species["u"].get("cross_diffusion", {}) | {"m": "0.1"}


def surface(draft):
    """b is an amount per area, and binds one of the others on any wall that it has."""
    name = draft.pick("u", "v")
    edges = [edge for edge in (draft.species[name].get("domain"), "wall" * ("domain" in draft.lattice)) if edge]
    sides = [f"{x}_high" for x in draft.axes if x not in draft.lattice["boundary"] and not edges]
    place = draft.pick(*edges, *sides) if edges or sides else f"{draft.distance()} < 0.3131"
    draft.species["b"] = {"surface": place, "diffusion": draft.pick("0", "0.02", "1.5")}
    law = draft.pick(f"{name} - 9*b", f"{name}*(1 - 4*b) - b")
    draft.add("membranes", **{"from": name, "to": "b", "flux": f"{draft.pick(1, 30, 1e4)}*({law})"})


FIRST_WITH_SURFACES = 30
# From this seed on, a draft gets one of these too.
FIRST_WITH_CAPACITIES, CAPACITIES = 24, (capacity, instant_signal, chemical_potential)


def drawn(seed):
    """A draft with three to five features that go together."""
    draft = Draft(seed)
    chosen, count = set(), draft.dice.randint(3, 5)
    for name in draft.dice.sample(sorted(FEATURES), len(FEATURES)):
        _, dimensions, excludes = FEATURES[name]
        clashes = excludes & chosen or any(name in FEATURES[other][2] for other in chosen)
        if len(chosen) < count and draft.dimension in dimensions and not clashes:
            chosen.add(name)
    for name in (name for name in FEATURES if name in chosen):
        FEATURES[name][0](draft)
        draft.features.append(name)
    if seed >= FIRST_WITH_CAPACITIES and (seed < FIRST_WITH_SURFACES or seed % 4 == 3):
        CAPACITIES[seed % len(CAPACITIES)](draft)
    if seed >= FIRST_WITH_SURFACES:
        surface(draft)
    return draft
