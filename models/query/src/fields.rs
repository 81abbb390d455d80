//! The top-level fields that a query reads, so that a scan parses those and steps over the rest.

use std::cmp::Ordering;

use plait_value::{Object, Parser, is_same_name, write_string};

/// A set of names, or all of them. The default is none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Fields {
    is_all: bool,
    /// Each name after its stored spelling, in the order of `compare_spellings`.
    names: Vec<(Vec<u8>, String)>,
}

impl Fields {
    pub fn all() -> Self {
        Self { is_all: true, names: Vec::new() }
    }

    pub fn of<'a>(names: impl IntoIterator<Item = &'a str>) -> Self {
        let spell = |name: &str| (spelling(name), name.to_owned());
        let mut names: Vec<_> = names.into_iter().map(spell).collect();
        names.sort_unstable_by(|(left, _), (right, _)| compare_spellings(left, right));
        names.dedup();
        Self { is_all: false, names }
    }

    pub fn is_all(&self) -> bool {
        self.is_all
    }

    pub fn is_none(&self) -> bool {
        !self.is_all && self.names.is_empty()
    }

    pub fn contains(&self, name: &str) -> bool {
        self.is_all || self.find(&spelling(name)).is_some()
    }

    /// `None` for all.
    pub fn names(&self) -> Option<impl Iterator<Item = &str>> {
        (!self.is_all).then(|| self.names.iter().map(|(_, name)| name.as_str()))
    }

    pub fn union(&self, other: &Self) -> Self {
        match (self.names(), other.names()) {
            (Some(left), Some(right)) => Self::of(left.chain(right)),
            _ => Self::all(),
        }
    }

    /// Parses the wanted fields of a stored document, and stops when it has them all. Each item is
    /// the JSON of a name, with its quotes, and of its value. `None` stands for damage, in an item
    /// and in the result.
    pub fn read_into<'a>(
        &self,
        mut stored: impl Iterator<Item = Option<(&'a [u8], &'a [u8])>>,
        object: &mut Object,
    ) -> Option<()> {
        let mut count = 0;
        while (self.is_all || count < self.names.len())
            && let Some(field) = stored.next()
        {
            let (spelling, value) = field?;
            if self.is_all {
                let name = Parser::stored_value(spelling)?;
                object.overwrite(count, name.as_str()?, Parser::stored_value(value)?);
            } else if let Some(name) = self.find(spelling) {
                object.overwrite(count, name, Parser::stored_value(value)?);
            } else {
                continue;
            }
            count += 1;
        }
        object.truncate(count);
        Some(())
    }

    #[inline]
    fn find(&self, spelling: &[u8]) -> Option<&str> {
        const FEW_NAMES: usize = 8;
        if self.names.len() <= FEW_NAMES {
            let mut names = self.names.iter();
            return names
                .find(|(known, _)| is_same_name(known, spelling))
                .map(|(_, name)| name.as_str());
        }
        let index = self.names.binary_search_by(|(known, _)| compare_spellings(known, spelling));
        Some(&self.names[index.ok()?].1)
    }
}

fn spelling(name: &str) -> Vec<u8> {
    let mut quoted = Vec::with_capacity(name.len() + 2);
    write_string(name, &mut quoted);
    quoted
}

/// By length first, which settles most comparisons without a look at the bytes.
fn compare_spellings(left: &[u8], right: &[u8]) -> Ordering {
    left.len().cmp(&right.len()).then_with(|| left.cmp(right))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::examples::object;

    /// Into an object that holds something else.
    fn read<'a>(
        fields: &Fields,
        stored: impl Iterator<Item = Option<(&'a [u8], &'a [u8])>>,
    ) -> Option<Object> {
        let mut found = object(r#"{"z": "old", "b": 2, "c": 3}"#);
        fields.read_into(stored, &mut found).map(|()| found)
    }

    #[test]
    fn parses_only_what_is_wanted() {
        let stored = [(r#""z""#, "1"), (r#""x""#, "not JSON"), (r#""a\"""#, "[2]"), ("", "")];
        let stored =
            || stored.iter().map(|(name, value)| Some((name.as_bytes(), value.as_bytes())));
        let fields = Fields::of(["a\""]).union(&Fields::of(["z", "a\""]));
        assert_eq!(read(&fields, stored()).unwrap(), object(r#"{"z": 1, "a\"": [2]}"#));
        assert!(fields.contains("a\"") && !fields.contains("x"));
        assert_eq!(read(&Fields::all(), stored().take(1)).unwrap(), object(r#"{"z": 1}"#));
        assert!(read(&fields.union(&Fields::all()), stored()).is_none());
    }
}
