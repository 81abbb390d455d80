//! The tuples that a document has in an index, as in MongoDB.
//!
//! A missing field counts as null, and an array gives a tuple for each of its items. Paths that
//! lead through the same array are paired item by item:
//!
//! ```text
//! {"shop": 1, "items": [{"sku": "a", "n": 2}, {"sku": "b", "n": 3}]}
//! (shop, items.sku, items.n) gives (1, "a", 2) and (1, "b", 3)
//! ```
//!
//! Paths through different arrays would give every combination, so such a document is refused.
//! Either way each value of each column is in some tuple, which is all that a plan relies on.

use plait_core::{Error, Result};
use plait_index::{Part, Row};
use plait_query::{Context, Path, key};
use plait_value::{Object, Value};

use super::Column;

type Tuple = Vec<Part>;

/// A row without its record.
pub(super) fn row(
    columns: &[Column],
    is_sparse: bool,
    document: &Object,
    context: &Context,
) -> Result<Row> {
    let (mut multivalued, mut exists, mut choices) = (0, false, Vec::new());
    for (number, Column { path, descends, .. }) in columns.iter().enumerate() {
        let reached = path.index_values(document, context)?;
        multivalued |= u32::from(reached.is_multikey) << number;
        exists |= reached.exists;
        choices.push(Choice::new(path.clone(), *descends, &reached.values));
    }
    let mut tuples = Vec::new();
    if exists || !is_sparse {
        combine(&choices, document, context, &mut tuples)?;
    }
    Ok(Row { tuples, multivalued, ..Row::default() })
}

/// The values of one column, below some part of the document.
#[derive(Clone)]
struct Choice {
    path: Path,
    descends: bool,
    parts: Vec<Part>,
}

impl Choice {
    fn new(path: Path, descends: bool, values: &[&Value]) -> Self {
        let push = if descends { key::push_descending } else { key::push };
        let part = |value: &&Value| {
            let mut bytes = Vec::new();
            push(&mut bytes, value);
            Part::new(bytes)
        };
        Self { path, descends, parts: values.iter().map(part).collect() }
    }

    fn is_wide(&self) -> bool {
        self.parts.len() > 1
    }

    /// The first array on the path, and the names after it.
    fn first_array<'a>(&'a self, mut object: &'a Object) -> Option<(&'a [Value], &'a [String])> {
        let mut names = self.path.names();
        loop {
            match object.get(names.split_off_first()?)? {
                Value::Object(inner) => object = inner,
                Value::Array(items) => return Some((items, names)),
                _ => return None,
            }
        }
    }
}

fn combine(
    choices: &[Choice],
    object: &Object,
    context: &Context,
    tuples: &mut Vec<Tuple>,
) -> Result<()> {
    let wide: Vec<usize> = (0..choices.len()).filter(|&number| choices[number].is_wide()).collect();
    if wide.len() <= 1 {
        return push_product(choices, context, tuples);
    }
    let (mut items, mut inner_paths) = (None, Vec::new());
    for &number in &wide {
        let (array, rest) = choices[number].first_array(object).unwrap_or_default();
        let is_by_name = rest.first().is_some_and(|name| name.parse::<usize>().is_err());
        if !(std::ptr::eq(*items.get_or_insert(array), array) && is_by_name) {
            return Err(Error::constraint_violated(format!(
                "it has parallel arrays at {} and {}",
                choices[wide[0]].path,
                choices[number.max(wide[1])].path
            )));
        }
        inner_paths.push(Path::parse(&rest.join("."), context.limits())?);
    }
    let mut inner = choices.to_vec();
    for item in items.into_iter().flatten().filter_map(Value::as_object) {
        for (&number, path) in wide.iter().zip(&inner_paths) {
            let values = path.index_values(item, context)?.values;
            inner[number] = Choice::new(path.clone(), choices[number].descends, &values);
        }
        combine(&inner, item, context, tuples)?;
    }
    Ok(())
}

/// At most one of the choices is wide.
fn push_product(choices: &[Choice], context: &Context, tuples: &mut Vec<Tuple>) -> Result<()> {
    let count = choices.iter().map(|choice| choice.parts.len()).max().unwrap_or(0);
    context
        .limits()
        .check_transaction((tuples.len() + count) * choices.len() * size_of::<Part>())?;
    let tuple = |at: usize| {
        choices.iter().map(|choice| choice.parts[at % choice.parts.len()].clone()).collect()
    };
    tuples.extend((0..count).map(tuple));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::examples::{context, object};

    fn row_of(paths: &str, is_sparse: bool, document: &str) -> Result<Row> {
        let column = |text| {
            let path = Path::parse(text, context().limits()).unwrap();
            Column { path, descends: false, is_multikey: false }
        };
        row(&Vec::from_iter(paths.split(' ').map(column)), is_sparse, &object(document), &context())
    }

    #[test]
    fn a_document_has_a_tuple_for_each_item() {
        for (paths, document, expected, multivalued) in [
            ("a b", r#"{"a": 0.0}"#, "[[0, null]]", 0),
            ("a b", r#"{"a": 1, "b": [3, 2, 3]}"#, "[[1, 2], [1, 3]]", 2),
            ("a", r#"{"a": []}"#, "[[[]]]", 1),
            ("a.0 a.1", r#"{"a": [5, 6]}"#, "[[5, 6]]", 3),
            (
                "a.x s a.y",
                r#"{"s": 0, "a": [{"x": 1, "y": [2, 3]}, 9, {"x": 4}]}"#,
                "[[1, 0, 2], [1, 0, 3], [4, 0, null]]",
                5,
            ),
        ] {
            let expected = object(&format!(r#"{{"tuples": {expected}}}"#));
            let items = |value: &Value| value.as_array().unwrap().to_vec();
            let tuple =
                |tuple| items(tuple).iter().map(|value| Part::new(key::of(value))).collect();
            let expected = items(expected.get("tuples").unwrap());
            let row = row_of(paths, false, document).unwrap();
            assert_eq!(
                row.tuples,
                expected.iter().map(tuple).collect::<Vec<Tuple>>(),
                "{document}"
            );
            assert_eq!(row.multivalued, multivalued, "{document}");
        }
    }

    #[test]
    fn a_sparse_index_leaves_out_only_what_has_none_of_its_fields() {
        assert!(row_of("a b", true, r#"{"c": 1}"#).unwrap().tuples.is_empty());
        assert_eq!(row_of("a b", true, r#"{"b": null}"#).unwrap().tuples.len(), 1);
    }

    #[test]
    fn parallel_arrays_are_refused() {
        let error = row_of("a b", false, r#"{"a": [1, 2], "b": [3, 4]}"#).unwrap_err();
        assert_eq!(error, Error::constraint_violated("it has parallel arrays at a and b"));
    }
}
