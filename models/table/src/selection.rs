//! Which cells of a row a request is about, and where their keys lie.

use std::collections::BTreeSet;
use std::ops::Bound::{Excluded, Unbounded};

use plait_cluster::{Direction, Range};
use plait_core::{Error, Limits, Result};
use serde::{Deserialize, Serialize};

use crate::layout::{self, Names};
use crate::schema::{Schema, check_name};

/// The names that meet all of these bounds. `start` is inclusive and `end` exclusive, whichever the
/// direction. No name is empty, so an empty bound is none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bounds {
    pub prefix: Option<String>,
    pub start: Option<String>,
    pub end: Option<String>,
}

impl Bounds {
    fn given(&self) -> [Option<&str>; 3] {
        [&self.prefix, &self.start, &self.end].map(|text| text.as_deref().filter(|t| !t.is_empty()))
    }

    pub(crate) fn check(&self, limits: &Limits) -> Result<()> {
        let bounds = ["the prefix", "the start", "the end"].into_iter().zip(self.given());
        bounds
            .into_iter()
            .try_for_each(|(what, text)| limits.check_key(what, text.map_or(0, str::len)))
    }

    fn contains(&self, name: &str) -> bool {
        let [prefix, start, end] = self.given();
        prefix.is_none_or(|prefix| name.starts_with(prefix))
            && start.is_none_or(|start| name >= start)
            && end.is_none_or(|end| name < end)
    }

    /// The keys from which, and up to which, the names that follow `scope` meet the bounds.
    fn keys(&self, scope: &[u8]) -> (Vec<u8>, Option<Vec<u8>>) {
        let [prefix, start, end] = self.given().map(|text| Some(layout::bound(scope, text?)));
        let whole = (!scope.is_empty()).then(|| layout::after(scope));
        let high = [prefix.as_deref().map(layout::after), end, whole].into_iter().flatten().min();
        (prefix.max(start).unwrap_or_else(|| scope.to_vec()), high)
    }

    pub(crate) fn narrow(&self, range: Range, scope: &[u8]) -> Range {
        let (low, high) = self.keys(scope);
        high.iter().fold(range.start(&low), |range, high| range.end(high))
    }
}

/// All cells, unless narrowed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Selection {
    pub family: Option<String>,
    /// With it, `columns` and `slice` are about the columns inside this super column. Without it,
    /// they take a super column as a whole.
    pub super_column: Option<String>,
    /// Without a family, a name stands for that column in every family, and `family:column` also
    /// for that one cell.
    pub columns: Option<BTreeSet<String>>,
    pub slice: Bounds,
}

/// The names of one cell of a row.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    pub family: String,
    pub super_column: Option<String>,
    pub column: String,
}

impl Address {
    pub(crate) fn selection(&self) -> Selection {
        let Self { family, super_column, column } = self.clone();
        let (family, columns) = (Some(family), Some([column].into()));
        Selection { family, super_column, columns, slice: Bounds::default() }
    }

    pub(crate) fn key(&self, row: &str, schema: &Schema, limits: &Limits) -> Result<Vec<u8>> {
        let selection = self.selection();
        selection.check(schema, limits)?;
        if !selection.names_cells_of(&self.family, schema) {
            return Err(Error::bad_request(format!(
                "the family {:?} has super columns: name one with super_column",
                self.family
            )));
        }
        Ok(layout::named(&selection.scope(row, &self.family, schema), &self.column))
    }
}

impl Selection {
    pub fn is_whole_row(&self) -> bool {
        *self == Self::default()
    }

    pub(crate) fn check(&self, schema: &Schema, limits: &Limits) -> Result<()> {
        self.family.iter().try_for_each(|name| check_name("the family's name", name, limits))?;
        let mut columns = self.columns.iter().flatten().chain(&self.super_column);
        columns.try_for_each(|name| check_name("the column's name", name, limits))?;
        let is_super = |family: &String| schema.rules(family).family.super_columns;
        if self.super_column.is_some() && !self.family.as_ref().is_some_and(is_super) {
            return Err(Error::bad_request(
                "super_column needs the name of a family that is declared with super_columns",
            ));
        }
        self.slice.check(limits)
    }

    pub(crate) fn contains(&self, cell: &Names) -> bool {
        let name = match &self.super_column {
            Some(wanted) if cell.super_column.as_deref() != Some(wanted) => return false,
            Some(_) => &cell.column,
            None => cell.outer(),
        };
        let is_listed = |columns: &BTreeSet<String>| {
            columns.contains(name)
                || self.family.is_none() && columns.contains(&format!("{}:{name}", cell.family))
        };
        self.family.as_ref().is_none_or(|family| *family == cell.family)
            && self.slice.contains(name)
            && self.columns.as_ref().is_none_or(is_listed)
    }

    /// What the keys of the selected cells of `family` start with.
    pub(crate) fn scope(&self, row: &str, family: &str, schema: &Schema) -> Vec<u8> {
        let scope = layout::family(row, family, schema.rules(family).epoch);
        self.super_column.iter().fold(scope, |scope, name| layout::named(&scope, name))
    }

    /// Whether a name after the scope is a whole key, and not a super column.
    pub(crate) fn names_cells_of(&self, family: &str, schema: &Schema) -> bool {
        self.super_column.is_some() || !schema.rules(family).family.super_columns
    }

    /// The names that are listed for `family`, if any are listed.
    pub(crate) fn listed_in(&self, family: &str) -> Option<BTreeSet<&str>> {
        let names = self.columns.as_ref()?.iter().map(String::as_str);
        let qualified =
            names.clone().filter_map(|name| name.strip_prefix(family)?.strip_prefix(':'));
        let names = names.chain(qualified.filter(|_| self.family.is_none()));
        Some(names.filter(|name| self.slice.contains(name)).collect())
    }

    /// The part of `cells`, which are those of `row`, from the first selected key to the last.
    pub(crate) fn narrow(&self, cells: Range, row: &str, schema: &Schema) -> Range {
        let Some(family) = &self.family else { return cells };
        let scope = self.scope(row, family, schema);
        let range = self.slice.narrow(cells, &scope);
        match self.columns.as_ref().and_then(|columns| columns.first().zip(columns.last())) {
            Some((first, last)) => range
                .start(&layout::named(&scope, first))
                .end(&layout::after(&layout::named(&scope, last))),
            None => range,
        }
    }

    /// What is left of `range` for a scan that has met `key` and does not want it. It jumps over
    /// keys that cannot be wanted either, and over no others.
    pub(crate) fn skip(
        &self,
        range: Range,
        key: &[u8],
        schema: &Schema,
        direction: Direction,
    ) -> Result<Range> {
        let (cell, rest) = (Names::parse(key)?, Rest(direction.beyond(range, key), direction));
        let row = layout::row(&cell.row);
        if let Some(family) = self.family.as_ref().filter(|&family| *family != cell.family) {
            return Ok(rest.within(&row, &layout::named(&row, family), key));
        }
        let family = layout::family(&cell.row, &cell.family, cell.epoch);
        let scope = self.scope(&cell.row, &cell.family, schema);
        if !key.starts_with(&scope) {
            let is_dropped = schema.is_dropped(&cell);
            return Ok(if is_dropped {
                rest.past(&family)
            } else {
                rest.within(&family, &scope, key)
            });
        }
        let (low, high) = self.slice.keys(&scope);
        let high = high.unwrap_or_else(|| layout::after(&scope));
        let name = if self.super_column.is_some() { &cell.column } else { cell.outer() };
        Ok(match (direction, key < &low[..], key >= &high[..]) {
            (Direction::Forward, true, false) => rest.0.start(&low),
            (Direction::Reverse, false, true) => rest.0.end(&high),
            (_, false, false) => match self.listed_beyond(&cell.family, name, direction) {
                Some(next) => rest.within(&scope, &layout::named(&scope, next), key),
                None => rest.past(&scope),
            },
            _ => rest.past(&scope),
        })
    }

    /// The first name listed for `family` that a scan meets after `name`.
    fn listed_beyond(&self, family: &str, name: &str, direction: Direction) -> Option<&str> {
        let columns = self.columns.as_ref()?;
        let beyond = |qualifier: &str| {
            let here = format!("{qualifier}{name}");
            let next = match direction {
                Direction::Forward => columns.range((Excluded(here), Unbounded)).next(),
                Direction::Reverse => columns.range(..here).next_back(),
            };
            next?.strip_prefix(qualifier)
        };
        let qualified = self.family.is_none().then(|| beyond(&format!("{family}:"))).flatten();
        let candidates = beyond("").into_iter().chain(qualified);
        candidates.min_by(|left, right| direction.order(left.as_bytes(), right.as_bytes()))
    }
}

/// What a scan in this direction has still to read.
pub(crate) struct Rest(pub Range, pub Direction);

impl Rest {
    /// Jumps over the keys that start with `prefix`.
    pub fn past(self, prefix: &[u8]) -> Range {
        match self.1 {
            Direction::Forward => self.0.start(&layout::after(prefix)),
            Direction::Reverse => self.0.end(prefix),
        }
    }

    /// Jumps from `key` to the keys that start with `wanted`, or past `scope` if those lie behind.
    fn within(self, scope: &[u8], wanted: &[u8], key: &[u8]) -> Range {
        match (self.1, wanted > key) {
            (Direction::Forward, true) => self.0.start(wanted),
            (Direction::Reverse, false) => self.0.end(&layout::after(wanted)),
            _ => self.past(scope),
        }
    }
}

#[cfg(test)]
mod tests {
    use plait_cluster::Space;
    use proptest::option::weighted;
    use proptest::prelude::*;

    use super::*;
    use crate::Family;

    const NAMES: [&str; 6] = ["\0", "a", "a\0", "ab", "b", "c"];

    /// `f` has been dropped once, and `s` has super columns.
    fn schema() -> Schema {
        let mut schema = Schema::default();
        schema.drop_family("f".into()).unwrap();
        for (name, super_columns) in [("f", false), ("g", false), ("s", true)] {
            let family = Family { super_columns, ..Family::default() };
            schema.declare(name.into(), family, false).unwrap();
        }
        schema
    }

    fn keys_of(row: &str) -> Vec<Vec<u8>> {
        let under = |scope: Vec<u8>| NAMES.map(|name| layout::named(&scope, name));
        let plain =
            [("f", 0), ("f", 1), ("g", 0)].map(|(name, epoch)| layout::family(row, name, epoch));
        plain.into_iter().chain(under(layout::family(row, "s", 0))).flat_map(under).collect()
    }

    prop_compose! {
        fn selection()(
            family in weighted(0.6, "[e-gs]"),
            super_column in weighted(0.5, "[a-d]"),
            columns in weighted(0.5, prop::collection::btree_set("([fs]:)?[\0a-c]{1,2}", 1..5)),
            [prefix, start, end] in [(); 3].map(|()| weighted(0.3, "[\0a-c]{0,2}")),
        ) -> Selection {
            let super_column = super_column.filter(|_| family.as_deref() == Some("s"));
            Selection { family, super_column, columns, slice: Bounds { prefix, start, end } }
        }
    }

    proptest! {
        #[test]
        fn narrowing_and_skipping_lose_no_selected_cell(selection in selection(), reverse: bool) {
            let (schema, space) = (schema(), Space::REPLIES);
            let direction = if reverse { Direction::Reverse } else { Direction::Forward };
            let is_wanted = |key: &Vec<u8>| {
                let cell = Names::parse(key).unwrap();
                selection.contains(&cell) && !schema.is_dropped(&cell)
            };
            let holds = |range: &Range, key: &[u8]| range.contains(&space.key(b"", key));
            let narrowed = selection.narrow(space.all(), "q", &schema);
            prop_assert!(keys_of("q").iter().all(|key| !is_wanted(key) || holds(&narrowed, key)));

            let mut keys = [keys_of("q"), keys_of("r")].concat();
            keys.sort_by(|left, right| direction.order(left, right));
            let (mut rest, mut wasted) = (space.all(), 0);
            for key in &keys {
                if is_wanted(key) {
                    prop_assert!(holds(&rest, key), "{:?}", Names::parse(key));
                } else if holds(&rest, key) {
                    wasted += 1;
                    rest = selection.skip(rest, key, &schema, direction).unwrap();
                }
            }
            // For each row and family: one before, one after, and one for each listed name.
            let listed = selection.columns.as_ref().map_or(0, BTreeSet::len);
            prop_assert!(wasted <= 2 * 4 * (2 + listed));
        }
    }
}
