//! Projections: the fields to return, or the fields to leave out. `_id` stays unless excluded.

use bytes::Bytes;
use plait_core::{Error, Limits, Result};
use plait_value::{Object, Value};

use crate::document::Selection;
use crate::id::ID_FIELD;
use crate::path::Path;
use crate::path_tree::{Node, PathTree, memory_bytes_for};
use crate::{Document, effort};

#[derive(Debug)]
pub(crate) struct Projection {
    paths: PathTree<()>,
    /// The top-level fields of an inclusion; `None` for an exclusion.
    included: Option<Selection>,
}

impl Projection {
    pub fn parse(projection: Object, limits: &Limits) -> Result<Self> {
        let mut flat = Flattened { choices: Vec::new(), memory_bytes: 0, limits };
        flat.add("", projection)?;
        let mut choices = flat.choices;
        let is_id = |path: &Path| *path.0 == [ID_FIELD];
        let deciding = choices.iter().find(|(path, _)| !is_id(path)).or(choices.first());
        let includes = deciding.is_some_and(|&(_, keep)| keep);
        if !choices.iter().any(|(path, _)| path.top_level_name() == Some(ID_FIELD)) {
            choices.push((Path([ID_FIELD.into()].into()), true));
        }
        let mut paths = PathTree::new();
        for (path, keep) in choices {
            if keep == includes {
                paths.insert(&path, ())?;
            } else if !is_id(&path) {
                return Err(Error::bad_request(format!(
                    "a projection includes fields or excludes them, and {:?} does the opposite",
                    path.0.join(".")
                )));
            }
        }
        let included = includes.then(|| Selection::of(paths.0.keys().map(String::as_str)));
        Ok(Self { paths, included })
    }

    /// The JSON of what is left, which shares no memory with the document.
    pub fn apply(&self, document: &Document) -> Result<Bytes> {
        if self.paths.0.is_empty() {
            return Ok(Bytes::copy_from_slice(&document.json()));
        }
        effort::sized(document.size_bytes(), || {
            let object = match &self.included {
                Some(fields) => document.select(fields)?,
                None => document.parse()?,
            };
            Ok(Value::Object(self.of_object(&self.paths, object)).to_json().into())
        })
    }

    fn of_object(&self, paths: &PathTree<()>, object: Object) -> Object {
        let field = |(name, value): (String, Value)| {
            let value = match paths.0.get(&name) {
                Some(Node::Branch(paths)) => self.of_value(paths, value),
                Some(Node::Leaf(())) => self.included.is_some().then_some(value),
                None => self.included.is_none().then_some(value),
            };
            Some((name, value?))
        };
        object.into_iter().filter_map(field).collect()
    }

    fn of_value(&self, paths: &PathTree<()>, value: Value) -> Option<Value> {
        match value {
            Value::Object(object) => Some(Value::Object(self.of_object(paths, object))),
            Value::Array(items) => {
                let items = items.into_iter().filter_map(|item| self.of_value(paths, item));
                Some(Value::Array(items.collect()))
            }
            plain => self.included.is_none().then_some(plain),
        }
    }
}

/// Each path with whether it is kept. `{"a": {"b": 1}}` means `{"a.b": 1}`.
struct Flattened<'a> {
    choices: Vec<(Path, bool)>,
    memory_bytes: usize,
    limits: &'a Limits,
}

impl Flattened<'_> {
    fn add(&mut self, prefix: &str, projection: Object) -> Result<()> {
        for (name, choice) in projection {
            if name.starts_with('$') {
                return Err(Error::unsupported(format!("{name} is not supported in a projection")));
            }
            let text = format!("{prefix}{name}");
            let path = Path::parse(&text, self.limits)?;
            self.memory_bytes += memory_bytes_for(&path);
            self.limits.check_query_memory(self.memory_bytes)?;
            match choice {
                Value::Bool(keep) => self.choices.push((path, keep)),
                number if number.is_number() => {
                    self.choices.push((path, number.compare(&Value::Integer(0)).is_ne()));
                }
                Value::Object(inner) if !inner.is_empty() => {
                    self.add(&format!("{text}."), inner)?
                }
                _ => {
                    return Err(Error::unsupported(format!(
                        "computing {text:?} in a projection is not supported: give it 1 or 0"
                    )));
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::examples::{document, object, rows};

    #[test]
    fn includes_excludes_or_refuses() {
        let document = document(r#"{"z":0,"_id":1,"a":[{"b":1,"c":2},3,[{"c":4}]],"d":{"c":5}}"#);
        let table = r#"
            {} | {"z":0,"_id":1,"a":[{"b":1,"c":2},3,[{"c":4}]],"d":{"c":5}}
            {"d": 1, "z": true, "absent": 1} | {"z":0,"_id":1,"d":{"c":5}}
            {"_id": 0, "z": 1} | {"z":0}
            {"_id": 1} | {"_id":1}
            {"_id": 0} | {"z":0,"a":[{"b":1,"c":2},3,[{"c":4}]],"d":{"c":5}}
            {"a.b": 1, "d": {"b": 1}, "z.b": 1} | {"_id":1,"a":[{"b":1},[{}]],"d":{}}
            {"_id": 1, "a.c": 0, "d": false, "z.b": 0} | {"z":0,"_id":1,"a":[{"b":1},3,[{}]]}
            {"a": 1, "d": 0} | bad_request
            {"a": 1, "a.b": 1} | bad_request
            {"a": {"$slice": 1}} | unsupported
            {"a.$": 1} | unsupported
            {"a": "$z"} | unsupported
        "#;
        for [text, expected] in rows(table) {
            let outcome = match Projection::parse(object(text), &Limits::default()) {
                Ok(projection) => projection.apply(&document).unwrap(),
                Err(error) => error.kind.code().into(),
            };
            assert_eq!(outcome, expected, "{text}");
        }
    }
}
