//! The values that a document has for a path, as an index and `distinct` see them.
//!
//! They come from the matcher's own walk, which is why an index finds all that a scan does.
//! Indexes store them, so which values a path yields is part of the disk format.

use plait_core::Result;
use plait_value::{Object, Value};

use crate::path::{Numbers, Reached, Subject};
use crate::{Context, Path, effort};

#[derive(Debug)]
pub struct IndexValues<'a> {
    /// Sorted, without repeats, and never empty. What is missing gives null, an array gives its
    /// items, and an empty one gives itself.
    pub values: Vec<&'a Value>,
    /// Whether the path reached a field. A sparse index holds only such documents.
    pub exists: bool,
    /// Whether the path met an array.
    pub is_multikey: bool,
}

impl Path {
    pub fn index_values<'a>(
        &self,
        document: &'a Object,
        context: &Context,
    ) -> Result<IndexValues<'a>> {
        if self.first_array(document).is_none() {
            let value = self.get(document);
            let values = vec![value.unwrap_or(&Value::Null)];
            return Ok(IndexValues { values, exists: value.is_some(), is_multikey: false });
        }
        let (mut values, mut exists) = (Vec::new(), false);
        for reached in self.all_reached(document, context)? {
            exists |= !matches!(reached, Reached::Missing);
            match reached {
                Reached::Missing => values.push(&Value::Null),
                Reached::Field(Value::Array(items)) if !items.is_empty() => values.extend(items),
                Reached::Field(value) | Reached::Item(value) => values.push(value),
            }
        }
        if values.is_empty() {
            values.push(&Value::Null);
        }
        effort::sized(values.len() * size_of::<Value>(), || {
            values.sort_unstable_by(|left, right| left.compare(right));
            values.dedup_by(|left, right| left.compare(right).is_eq());
        });
        Ok(IndexValues { values, exists, is_multikey: true })
    }

    /// An array gives its items, and what is missing gives nothing. Values may repeat.
    pub fn distinct_values<'a>(
        &self,
        document: &'a Object,
        context: &Context,
    ) -> Result<Vec<&'a Value>> {
        let values_of = |reached| match reached {
            Reached::Missing => &[][..],
            Reached::Field(Value::Array(items)) => items,
            Reached::Field(value) | Reached::Item(value) => std::slice::from_ref(value),
        };
        Ok(self.all_reached(document, context)?.into_iter().flat_map(values_of).collect())
    }

    fn all_reached<'a>(&self, document: &'a Object, context: &Context) -> Result<Vec<Reached<'a>>> {
        effort::metered(context, |work| {
            let (mut all, mut outcome) = (Vec::new(), Ok(()));
            let mut collect = |reached| {
                // Numbers in a path can lead to one array by many ways.
                let items = match reached {
                    Reached::Field(Value::Array(items)) => items.len(),
                    _ => 0,
                };
                outcome = work.reserve(size_of::<Reached<'_>>() * (1 + items));
                all.push(reached);
                outcome.is_err()
            };
            let subject = Subject::Document(document);
            subject.any(self.names(), Numbers::PositionsAndNames, work, &mut collect);
            outcome.map(|()| all)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::examples::{context, object, path, rows};

    #[test]
    fn lists_the_values_of_a_path() {
        let table = r#"
            a.b | {"a": {"b": 1}} | [1] exists | [1]
            a.b | {"a": 1} | [null] | []
            a.b | {"a": []} | [null] multikey | []
            a | {"a": []} | [[]] exists multikey | []
            a | {"a": [2, [1], 2.0]} | [2,[1]] exists multikey | [2,[1],2.0]
            a.b | {"a": [{"b": [3, 1]}, {}, 7]} | [null,1,3] exists multikey | [3,1]
            a.1 | {"a": [4, 5]} | [5] exists multikey | [5]
        "#;
        let show = |values: Vec<&Value>| Value::Array(values.into_iter().cloned().collect());
        for [text, document, indexed, distinct] in rows(table) {
            let document = object(document);
            let found = path(text).index_values(&document, &context()).unwrap();
            let exists = if found.exists { " exists" } else { "" };
            let multikey = if found.is_multikey { " multikey" } else { "" };
            assert_eq!(format!("{}{exists}{multikey}", show(found.values)), indexed);
            let values = path(text).distinct_values(&document, &context()).unwrap();
            assert_eq!(show(values).to_string(), distinct);
        }
    }
}
