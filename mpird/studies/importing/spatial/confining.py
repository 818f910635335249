"""Putting each species of a resolved model in its place, and refusing what would need it anywhere else."""

from collections.abc import Iterator

from mpird.errors import InputError
from mpird.studies.importing.model import Model, Quantity
from mpird.studies.importing.spatial.geometry import Geometry
from mpird.studies.importing.spatial.places import Places
from mpird.studies.importing.spatial.reactions import Located
from mpird.studies.importing.spatial.samples import extended
from mpird.studies.importing.spatial.values import Values
from mpird.studies.importing.terms import TIME, Term, keys_in, substituted


def _terms(quantity: Quantity) -> Iterator[Term]:
    for one in (quantity.rate, *quantity.keys.values()):
        yield from one if isinstance(one, list) else [] if one is None else [one]


def refuse_varying_numbers(model: Model, places: Places, reactions: list[Located]) -> None:
    """What is one number stays one on a lattice only if all that it depends on is one number too."""
    values = Values(model)

    def varying(*terms: Term | None) -> list[str]:
        found: set[str] = set()
        pending = [term for term in terms if term is not None]
        while pending:
            new = values.variables(pending.pop()) - found
            found |= new
            # A parameter that has a rate is as uniform as what it follows.
            own = (model.quantities[key] for key in new if key in model.species and key not in places.homes)
            pending += [term for one in own for term in (one.start, one.rate) if term is not None]
        return sorted(key for key in found - {TIME} - places.uniform if key in places.homes or key not in model.species)

    for name in sorted(places.uniform):
        quantity = model.quantities[name]
        causes = varying(quantity.start, quantity.rate, quantity.value)
        if not quantity.is_constant:
            causes += [one.name for one in reactions if name in one.counts and not places.is_volume(one.compartment)]
        if causes:
            raise InputError(
                f"the species `{name}` is not spatial, but follows `{causes[0].strip('()')}`, which differs from place "
                'to place. Make it constant, or set isSpatial="true" and give it a large diffusion coefficient.'
            )
    for one in model.stimuli:
        if causes := varying(one.when):
            raise InputError(
                f"the event `{model.quantities[one.when].names[0]}` has a trigger that follows "
                f"`{causes[0].strip('()')}`, which differs from place to place. Trigger it by the time."
            )


def _check_reach(model: Model, places: Places, reactions: list[Located], values: Values) -> None:
    """A species counts as 0 outside its domain. One that is a single number is therefore let out of it."""
    users: list[tuple[str, str, set[str]]] = []
    for one in reactions:
        kind = places.compartments[one.compartment].kind if one.compartment in places.compartments else ""
        changed = {name for name in one.counts if not model.quantities[name].is_constant}
        users.append((f"the reaction `{one.name}`", kind, values.variables(one.name) | changed))
    for key in model.species:
        quantity = model.quantities[key]
        terms = [
            *_terms(quantity),
            *filter(None, [quantity.held_at]),
            *(one.amount for one in model.stimuli if one.species == key),
        ]
        name = quantity.held_at or key
        users.append(
            (
                f"`{quantity.names[0]}`",
                "" if name in places.uniform else places.kinds.get(name, ""),
                set().union(*map(values.variables, terms)),
            )
        )
    users += [("an event", "", values.variables(one.when)) for one in model.stimuli]
    fills_box = {name for name, kind in places.kinds.items() if not places.keys_for(kind)}
    for user, kind, used in users:
        around = places.around(kind) if kind else set()
        for name in sorted(name for name in used & places.kinds.keys() - fills_box if places.kinds[name] not in around):
            if name not in places.uniform:
                raise InputError(
                    f"{user} needs `{name}` outside its compartment `{places.homes[name]}`. Use it only there, or in a "
                    "reaction whose `compartment` is a membrane beside it."
                )
            kind_of_name = places.kinds.pop(name)
            for gains, _ in (one for one in model.crossings if name in one.gains):
                gains[places.stand_in(kind_of_name)] = gains.pop(name)


class _FieldsWithin:
    """Samples outside a species' compartment mean nothing, and are often 0. So it reads a copy without them."""

    def __init__(self, model: Model, geometry: Geometry) -> None:
        self._model, self._geometry = model, geometry
        self._sampled = model.following(key for key, one in model.quantities.items() if one.samples is not None)

    def is_sampled(self, term: Term | None) -> bool:
        return not self._sampled.isdisjoint(keys_in(term))

    def term(self, term: Term, kind: str) -> Term:
        return substituted(term, lambda key: self._key(key, kind))

    def _key(self, key: str, kind: str) -> str:
        if key in self._sampled and (copy := f"{key} (in {kind})") not in self._model.quantities:
            own = self._model.quantities[key]
            value, samples = self.term(own.value or 0.0, kind), own.samples
            if samples is not None:
                is_inside = self._geometry.labels(samples.shape) == self._geometry.volumes.index(kind)
                samples = extended(samples, is_inside)
            names = (own.names[0], f"{own.names[0]}_in_{self._geometry.name(kind)}")
            self._model.add(copy, Quantity(names, own.group, own.comment, value, samples=samples))
        return copy if key in self._sampled else key


def confine(model: Model, places: Places, geometry: Geometry, reactions: list[Located]) -> None:
    _check_reach(model, places, reactions, Values(model))
    fields = _FieldsWithin(model, geometry)
    for key in model.species:
        quantity = model.quantities[key]
        if (kind := places.kinds.get(quantity.held_at or key)) is None:
            continue
        confining = places.keys_for(kind)
        if confining and kind in geometry.volumes and quantity.start is not None:
            quantity.start = fields.term(quantity.start, kind)
            quantity.rate = quantity.rate and fields.term(quantity.rate, kind)
            for word, term in quantity.keys.items():
                if "diffusion" in word and not isinstance(term, list):
                    quantity.keys[word] = fields.term(term, kind)
        elif kind not in geometry.volumes and any(map(fields.is_sampled, (quantity.start, *_terms(quantity)))):
            model.notes.append(
                f"{quantity.names[0]} reads a sampled field on both sides of its membrane. Check that the field does "
                "not end there."
            )
        quantity.keys = {**confining, **quantity.keys}


def leave_out_unused(model: Model) -> None:
    """A run warns of a parameter that nothing uses, so those become comments. Samples are too large for that."""
    roots = [*model.species, *(key for one in model.crossings for key in keys_in(one.flux))]
    roots += [one.when for one in model.stimuli] + [one.held_at for one in model.quantities.values() if one.held_at]
    needed = model.needed_by(roots)
    sampled = {key for key, one in model.quantities.items() if one.samples is not None}
    unneeded = model.quantities.keys() - needed
    for key in unneeded:
        model.quantities[key].is_idle = True
    for key in unneeded & model.following(sampled - needed):
        del model.quantities[key]
