"""A multi-energy system: its parts, its periods and its settings."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from html import escape
from os import PathLike
from pathlib import Path
from typing import Any, Self

import pandas as pd
import pyomo.environ as pyo

from mesmodel.building import checks
from mesmodel.building.bodies import bodies_of
from mesmodel.building.build import build_model
from mesmodel.building.links import agent_bodies, without_agents
from mesmodel.building.merging import (
    differing_settings,
    merged_profiles,
    renamed_profiles,
    share_calendar,
    uncertain_namesakes,
)
from mesmodel.building.scenarios import profiles_in
from mesmodel.building.states import keep_states
from mesmodel.building.timeline import (
    BY_PERIOD,
    add_calendar,
    find_horizon,
    in_hours,
    profile_names,
    stated_steps,
)
from mesmodel.building.two_stage import build_two_stage
from mesmodel.building.typical_days import on_typical_days
from mesmodel.building.union import merge
from mesmodel.building.units import merged_units
from mesmodel.building.values import is_empty
from mesmodel.components import Body, Component, Line, Link, LoadRatio, Node, Scenario
from mesmodel.components.base import SETTINGS, Record
from mesmodel.components.fields import columns_of
from mesmodel.components.physics import Physics
from mesmodel.components.reserve import ReserveOffer
from mesmodel.errors import CaseError, NoSuchName
from mesmodel.periods.horizon import Horizon, Window, is_series
from mesmodel.periods.timestamps import is_stamp
from mesmodel.support.unit_names import UnitNames
from mesmodel.support.wording import suggestion

_ROWS_SHOWN = 12


class System:
    """Units, lines and links over some periods. `build` turns it into a Pyomo model.

    `profiles` is a DataFrame, or a mapping from names to series, with one row a period; fields
    refer to its columns by name. Without it, the series in the fields give the periods.
    `step_hours` comes from timestamps where there are some, and is otherwise 1. It may be a
    series, as may `weight`, which is how often a period counts in cost and emissions. `links` are
    `Link`s, pairs of agent names or a NetworkX graph. `emission_cap` limits the emissions of all
    units over the whole horizon. The other settings are those of the networks' physics.
    Where the periods are typical days, `calendar` is a Series of each real day's, counted from 0.
    `exact` puts on/off decisions in place of the relaxations of CHPs, storages, lines and grids.
    `units` names those that the numbers are in, as {"power": "kW", "money": "€"}.
    With a `Scenario` among the parts, `risk_weight` is the share of the objective that is the mean
    cost of the worst 1 − `risk_level`.
    """

    _shared = frozenset[tuple[str, str]]()  # where a roster has other owners meet it

    def __init__(
        self,
        components: Iterable[Record] = (),
        *,
        profiles: Any = None,
        step_hours: Any = None,
        weight: Any = 1.0,
        calendar: Any = None,
        emission_price: Any = 0.0,
        links: Any = (),
        emission_cap: float | None = None,
        power_flow: str = "dc",
        base_power: float | None = None,
        ambient: Any = None,
        heat_capacity: float | None = None,
        exact: bool = False,
        units: Mapping[str, str] | None = None,
        risk_weight: float = 0.0,
        risk_level: float = 0.9,
    ) -> None:
        self.profiles = profiles
        self.step_hours, self.weight = step_hours, weight
        self.calendar = calendar
        self.emission_price = emission_price
        self.emission_cap = emission_cap
        self.power_flow, self.base_power = power_flow, base_power
        self.ambient, self.heat_capacity = ambient, heat_capacity
        self.exact, self.units = exact, units
        self.risk_weight, self.risk_level = risk_weight, risk_level
        self._records: list[Record] = []
        self._notes: list[str] = []  # the reader's warnings
        self._added: list[System] = []  # whose parts it took, and not their settings
        self._extend(self._adopted([components], overrides=True))
        self.links = [*self.links, *_as_links(links)]

    @property
    def profiles(self) -> Any:
        """The series that fields may name, as a DataFrame with one row a period, or None."""
        return self._profiles

    @profiles.setter
    def profiles(self, profiles: Any) -> None:
        try:
            self._profiles = None if profiles is None else pd.DataFrame(profiles).copy()
        except (TypeError, ValueError) as error:
            remedy = "Give a DataFrame, or a mapping from names to series of one length."
            raise CaseError(f"profiles: {error}. {remedy}") from None
        frame = self._profiles
        if frame is None or frame.empty or not isinstance(frame.index, pd.RangeIndex):
            return
        if is_stamp(frame.iat[0, 0]):
            self._profiles = frame.set_index(frame.columns[0])

    @property
    def step_hours(self) -> Any:
        """The length of a period: as it was given, or as the timestamps set it, or else 1."""
        return stated_steps(self._horizon()) if self._step_hours is None else self._step_hours

    @step_hours.setter
    def step_hours(self, hours: Any) -> None:
        self._step_hours = in_hours(hours)

    @property
    def units(self) -> Any:
        """The units that the case names, for tables and plots. Assign a mapping to change them."""
        return self._units

    @units.setter
    def units(self, units: Any) -> None:
        self._units = UnitNames(units)

    @property
    def components(self) -> dict[str, Any]:
        """The units and lines by name."""
        return {str(part.name): part for part in self}

    @property
    def links(self) -> Any:
        """The links that were given. With none, `build` derives them."""
        return tuple(record for record in self._records if isinstance(record, Link))

    @links.setter
    def links(self, links: Any) -> None:
        self._assign(Link, _as_links(links))

    @property
    def nodes(self) -> tuple[Node, ...]:
        """The nodes that were given, or that a carrier's last line left. `()` takes them out."""
        return tuple(record for record in self._records if isinstance(record, Node))

    @nodes.setter
    def nodes(self, nodes: Iterable[Node]) -> None:
        self._assign(Node, nodes)

    @property
    def bodies(self) -> tuple[Body, ...]:
        """The rows that give bodies an area or a place. Assign other rows to replace them."""
        return tuple(record for record in self._records if isinstance(record, Body))

    @bodies.setter
    def bodies(self, bodies: Iterable[Body]) -> None:
        self._assign(Body, bodies)

    @property
    def scenarios(self) -> tuple[Scenario, ...]:
        """The scenarios. Assign others to replace them, or `()` for the case as it stands."""
        return tuple(record for record in self._records if isinstance(record, Scenario))

    @scenarios.setter
    def scenarios(self, scenarios: Iterable[Scenario]) -> None:
        self._assign(Scenario, scenarios)

    @property
    def labels(self) -> pd.Index:
        """The label or timestamp of each period."""
        return self._horizon().labels

    def __iter__(self) -> Iterator[Any]:
        return (record for record in self._records if isinstance(record, Component | Line))

    def __contains__(self, name: object) -> bool:
        return any(str(part.name) == name or part is name for part in self)

    def __getitem__(self, name: str) -> Any:
        for part in self:
            if str(part.name) == name:
                return part
        raise NoSuchName(f"There is no unit or line {name!r}. {suggestion(name, self.components)}")

    def add(self, *components: Record | Iterable[Record]) -> Self:
        """Add units, lines or other rows, such as a `Body` or a `Link`. Returns the system.

        Another `System` brings its profiles. One whose name is taken gets a number after it.
        """
        items = list(_flattened(components))
        names = [str(r.name) for r in _records_of(items) if isinstance(r, Component | Line)]
        counts = Counter([*names, *self.components])
        remedy = "Choose another, or change the existing one with System.replace."
        if taken := [name for name in dict.fromkeys(names) if counts[name] > 1]:
            raise CaseError(*(f"Duplicate name: {name!r} is taken. {remedy}" for name in taken))
        self._extend(self._adopted(items))
        return self

    def merge(self: Any = (), *others: Any, **keywords: Any) -> System:
        """A new system of several, each with its own profiles: `System.merge(a, b)`, `a.merge(b)`.

        Takes systems, a list of them, or names for them as a mapping or as keywords. The body
        `main` becomes a system's name, and other names that clash get that in front. Settings must
        agree, or be given here as keywords. Emission caps add up.
        """
        return merge(System, [self, *others], keywords)

    def replace(self, name: str, /, **fields: Any) -> Self:
        """Change fields of a unit or line. The object that was added stays as it was."""
        old = self[name]
        new = old.replace(**fields)
        self._rewrite([new if record is old else record for record in self._records])
        # A line's carrier that no unit has was misspelt, and is no network to keep.
        if isinstance(old, Line) and any(old.carrier in (p.carriers or old.carriers) for p in self):
            self._keep_network(old)
        return self

    def remove(self, name: str) -> Self:
        """Take out a unit or line, with its ratios and offers. The other agents stay connected.

        A carrier's last line leaves `nodes` behind, so that its bodies are not pooled.
        """
        old = self[name]
        tied = [r for r in self._records if isinstance(r, LoadRatio) and name in (r.load, r.other)]
        offers = [r for r in self._records if isinstance(r, ReserveOffer) and str(r.unit) == name]
        self._rewrite([r for r in self._records if r not in (old, *tied, *offers)])
        if isinstance(old, Line):
            self._keep_network(old)
        return self

    def copy(self) -> Self:
        """A system whose parts and profiles can be changed without changing this one."""
        return self._mapped(copy.copy, self.profiles)

    def in_scenario(self, name: str) -> Self:
        """A new system without scenarios, whose profiles are those of one of them."""
        case = checks.check(self)
        scenarios = {scenario.name: scenario for scenario in case.scenarios}
        if str(name) not in scenarios:
            raise NoSuchName(f"There is no scenario {name!r}. {suggestion(name, scenarios)}")
        return self._certain(scenarios[str(name)], case.horizon).copy()

    def window(
        self, start: int, stop: int, *, keep_final: bool = False, prorate: bool = False
    ) -> Self:
        """A new system over the periods from `start` up to, but without, `stop`.

        Initial states stay as they are. So do the totals `emission_cap` and `capacity_cost`, unless
        `prorate` cuts them to the window's share of the hours. A storage keeps its
        `energy_final` only where the window ends with the horizon, or with `keep_final`.
        """
        return self._window(checks.check(self), start, stop, keep_final, prorate)

    def _window(
        self, case: checks.CheckedCase, start: int, stop: int, keep_final: bool, prorate: bool
    ) -> Self:
        horizon = case.horizon
        if horizon.calendar:
            found = "A window needs periods that follow one another, and typical days do not"
            raise CaseError(f"{found}. Take it from the whole case.")
        if not 0 <= start < stop <= len(horizon):
            raise CaseError(f"No window {start} to {stop}: give 0 ≤ start < stop ≤ {len(horizon)}.")

        def cut(value: Any) -> Any:
            if not is_series(value):
                return copy.copy(value)
            value = horizon.without_skipped(value)
            return copy.copy(getattr(value, "iloc", value)[start:stop])

        window = self._mapped(cut, horizon.labelled_profiles().iloc[start:stop])
        window.step_hours = cut(self._steps_of_views(horizon))
        window._notes, window._added = [*self._notes, *differing_settings(self, self._added)], []
        periods = Window(horizon, start, stop, keep_final, prorate)
        if case.emission_cap is not None:
            window.emission_cap = periods.share * case.emission_cap
        for record, resolved in zip(window._records, case.records, strict=True):
            window._notes += keep_states(record, resolved, start)
            vars(record).update(resolved._in_window(periods))
        return window

    def typical_days(
        self, n: int, *, highest: Any = None, lowest: Any = None, rescale: bool = True
    ) -> Self:
        """A new system on `n` days with weights, which remembers the calendar.

        `highest` and `lowest` name profiles whose peak days are among the `n`, as they are. By
        default, a few days of the highest load and residual load are. With `rescale`, each series
        keeps its total. Without, the typical days are real days.
        """
        return on_typical_days(self, n, highest, lowest, rescale)

    def with_capacities(self, capacities: Any) -> Self:
        """A new system in which these sizes are given: those of a `Solution`, or some by name."""
        twin, sizes = self.copy(), getattr(capacities, "capacities", capacities)
        if not isinstance(sizes, Mapping | pd.Series):
            raise CaseError('with_capacities takes a Solution, or sizes by name, as {"pv": 3}.')
        for name, size in sizes.items():
            twin.replace(name, capacity_min=size, capacity_max=size)
        return twin

    def check(self) -> list[str]:
        """Raise CaseError with all the faults of the data, or return the warnings. No solving."""
        whole = self._checked()
        cases = self._checked_scenarios(whole).values() or [whole]
        return list(dict.fromkeys(warning for case in cases for warning in case.warnings))

    def build(self, *, exact: bool = False) -> pyo.ConcreteModel:
        """Check the system and write its Pyomo model, which is independent of it from then on.

        `exact` turns the setting of that name on, for this model. With scenarios, the model has
        one block `scenario[name]` for each, which is built as a model without them is.
        """
        system = self._exactly(exact)
        whole = system._checked()
        if not (cases := system._checked_scenarios(whole)):
            return build_model(whole)
        return build_two_stage(whole, cases, float(self.risk_weight), float(self.risk_level))

    def save(self, path: str | PathLike[str], overwrite: bool = False) -> Path:
        """Write a folder of CSV files, or a workbook where the path ends in `.xlsx`."""
        from mesmodel.cases.write import save_case  # the case files are built on this class

        return save_case(self, Path(path), overwrite)

    def to_tables(self) -> dict[str, pd.DataFrame]:
        """The tables that `save` writes. A series in a field becomes a column of the profiles."""
        from mesmodel.cases.write import case_tables

        return case_tables(self)

    @staticmethod
    def from_tables(tables: Mapping[str, Any], components: Iterable[type] = ()) -> System:
        """A checked system from DataFrames by table name. `components` are your own classes."""
        from mesmodel.cases.read import read_frames

        return read_frames(tables, components)

    def __repr__(self) -> str:
        return f"<System: {self._summary()}>"

    def _repr_html_(self) -> str:
        sections = [f"<p><b>System</b>: {escape(self._summary())}</p>"]
        try:
            tables = self.to_tables()
        except CaseError as error:
            tables = {}
            sections.append(f"<p>{escape(str(error))}</p>")
        for name, table in tables.items():
            rows = table.astype(object).where(table.notna(), "")
            html = rows.to_html(index=False, max_rows=_ROWS_SHOWN, max_cols=20, border=0)
            title = escape(f"{name} ({len(table)})")
            sections.append(f"<details><summary>{title}</summary>{html}</details>")
        return f"<div>{''.join(sections)}</div>"

    def _summary(self) -> str:
        horizon = self._horizon()
        agents = agent_bodies(self._records)
        counts = {
            "unit|units": sum(isinstance(part, Component) for part in self),
            "line|lines": sum(isinstance(part, Line) for part in self),
            "body|bodies": len(bodies_of(list(self))),
            "agent|agents": len(agents),
            **({"scenario|scenarios": len(self.scenarios)} if self.scenarios else {}),
            "period|periods": len(horizon),
        }
        words = [f"{count} {noun.split('|')[count != 1]}" for noun, count in counts.items()]
        steps = sorted({horizon.durations.min(), horizon.durations.max()})
        days = horizon.calendar
        typical = f", typical of {days.counts.sum()} days" if days else ""
        return f"{', '.join(words)} of {' to '.join(f'{step:g}' for step in steps)} h{typical}"

    @property
    def _physics(self) -> Physics:
        settings = Physics(**{name: getattr(self, name) for name in columns_of(Physics)})
        settings._origin = SETTINGS
        return settings

    def _exactly(self, exact: bool | None) -> Self:
        twin = copy.copy(self)
        twin.exact = exact or self.exact
        return twin

    def _checked(self) -> checks.CheckedCase:
        case = checks.check(self)
        case.warnings[:0] = [*self._notes, *differing_settings(self, self._added)]
        return case

    def _checked_scenarios(self, whole: checks.CheckedCase) -> dict[str, checks.CheckedCase]:
        cases, faults = {}, []
        for scenario in whole.scenarios:
            try:
                case = cases[scenario.name] = checks.check(self._certain(scenario, whole.horizon))
            except CaseError as error:
                faults += [f"In the scenario {scenario.name!r}: {fault}" for fault in error.faults]
            else:
                own = (warning for warning in case.warnings if warning not in whole.warnings)
                named = [f"In the scenario {scenario.name!r}: {warning}" for warning in own]
                case.warnings = [*whole.warnings, *named]
        checks.raise_faults(faults)
        return cases

    def _certain(self, scenario: Scenario, horizon: Horizon) -> Self:
        """This system, sharing its parts, where one scenario is sure to happen."""
        twin = copy.copy(self)
        twin.scenarios, twin.risk_weight = (), 0.0
        twin._profiles = profiles_in(scenario, horizon)
        if horizon._kept is not None:  # its series must skip the same rows as the profiles
            twin = twin._mapped(partial(_without_skipped, horizon), twin._profiles)
        twin.step_hours = self._steps_of_views(horizon)
        return twin

    def _steps_of_views(self, horizon: Horizon) -> Any:
        """A profile stays named, since one that nothing names may be taken for the times."""
        is_named = profile_names((), self._step_hours) and not is_empty(self._step_hours)
        return self._step_hours if is_named else stated_steps(horizon)

    def _adopted(self, items: Iterable[Any], overrides: bool = False) -> list[Record]:
        """The records, with the profiles of the systems among them added to this one's."""
        records: list[Record] = []
        overriding = self.profiles if overrides else None
        for item in _flattened(items):
            if isinstance(item, System):
                apart, doubts = uncertain_namesakes(
                    self, [*self._records, *records], item, overriding
                )
                item = renamed_profiles(item, apart)
                self.profiles, names, notes = merged_profiles(self.profiles, item, overriding)
                share_calendar(self, item)
                self.units, clashes = merged_units(self, item)
                self._notes = [*self._notes, *item._notes, *doubts, *notes, *clashes]
                self._added = [*self._added, *item._added, copy.copy(item)]
                item = renamed_profiles(item, names)
            records += _records_of([item])
        return records

    def _horizon(self, faults: list[str] | None = None) -> Horizon:
        records, faults = [*self._records, self._physics], [] if faults is None else faults
        horizon = find_horizon(self.profiles, self._by_period, records, faults)
        if self.calendar is not None:
            add_calendar(horizon, self.calendar, self.weight, faults)
        return horizon

    @property
    def _by_period(self) -> dict[str, Any]:
        """The settings that may change by period, as they were given."""
        return {"step_hours": self._step_hours} | {
            name: getattr(self, name) for name in BY_PERIOD if name != "step_hours"
        }

    def _extend(self, records: list[Record]) -> None:
        """Append records, and move each row of points into its unit once that is there."""
        self._records += records
        rows = [record for record in self._records if record.owner_field]
        if not rows:
            return
        place = {
            str(r.name): k for k, r in enumerate(self._records) if isinstance(r, Component | Line)
        }
        moved = set()
        for row in rows:
            name, *point = (getattr(row, attribute) for attribute in columns_of(type(row)))
            k = place.get(str(name))
            if k is None or any(value is None for value in point):  # left for `check` to name
                continue
            if field := checks.points_field(self._records[k], type(row)):
                owner = self._records[k] = copy.copy(self._records[k])
                setattr(owner, field, [*getattr(owner, field), tuple(point)])
                moved.add(row)
        self._records = [record for record in self._records if record not in moved]

    def _assign(self, kind: type[Record], rows: Iterable[Record]) -> None:
        self._records = [r for r in self._records if not isinstance(r, kind)] + _records_of(rows)

    def _rewrite(self, records: list[Record]) -> None:
        before, self._records = self._records, records
        if self.links:
            gone = agent_bodies(before).keys() - agent_bodies(records).keys()
            self.links = without_agents(self.links, gone)

    def _keep_network(self, gone: Line) -> None:
        if not any(isinstance(r, Line | Node) and r.carrier == gone.carrier for r in self._records):
            self._records += [Node(end, carrier=gone.carrier) for end in (gone.from_, gone.to)]

    def _mapped(self, change: Callable[[Any], Any], profiles: Any) -> Self:
        """A copy in which each value that may be a series has been through `change`."""
        twin = copy.copy(self)
        twin.profiles, twin.calendar = profiles, copy.copy(self.calendar)
        for name, value in self._by_period.items():
            setattr(twin, name, change(value))
        for name in ("ambient", "base_power", "heat_capacity"):
            setattr(twin, name, change(getattr(self, name)))
        twin._records = [copy.copy(record) for record in self._records]
        for record in twin._records:
            if isinstance(record, Scenario) and record._changes:
                record.profiles = {change(n): change(each) for n, each in record._changes.items()}
            for attribute, column in columns_of(type(record)).items():
                value = getattr(record, attribute)
                if column.kind in ("number", "flag"):
                    setattr(record, attribute, change(value))
                elif column.kind == "points" and is_series(value) and len(value):
                    setattr(record, attribute, [tuple(map(change, point)) for point in value])
        return twin


def _without_skipped(horizon: Horizon, value: Any) -> Any:
    return horizon.without_skipped(value) if is_series(value) else value


def _as_links(links: Any) -> list[Any]:
    if hasattr(links, "is_directed") and links.is_directed():
        raise CaseError(
            "links is a directed graph, and every method needs its links to carry messages both "
            "ways. If they do, pass graph.to_undirected()."
        )
    pairs = getattr(links, "edges", () if links is None else links)
    return [link if isinstance(link, Link) else Link(*link) for link in pairs]


def _records_of(items: Iterable[Any]) -> list[Record]:
    groups = (item._records if isinstance(item, System) else [item] for item in _flattened(items))
    return [record for group in groups for record in group]


def _flattened(items: Iterable[Any]) -> Iterator[Record | System]:
    for item in items:
        if isinstance(item, Record | System):
            yield item
        elif isinstance(item, Iterable) and not isinstance(item, str):
            yield from _flattened(item.values() if isinstance(item, Mapping) else item)
        else:
            remedy = "Give objects such as Generator(...); read_case reads files."
            raise CaseError(f"{item!r} is not a component. {remedy}")
