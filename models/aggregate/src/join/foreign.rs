//! The other side of a join: a collection or a table, and what has been fetched from it.

use std::collections::HashMap;

use plait_cluster::Kind;
use plait_core::{Error, Result};
use plait_query::{Context, Fields, Filter, Path, key};
use plait_table::Table;
use plait_value::{Object, Value};

use super::{Keys, Wanted};
use crate::operand::{self, Options, field};
use crate::rows::{Row, Rows, rows_from};
use crate::session::Session;
use crate::source::Query;
use crate::stage::Stage;
use crate::step::{Step, through};

/// The field that holds a table's row key, in the document that stands for the row.
const ROW_KEY_FIELD: &str = "key";
const TABLE_ROWS_PER_CALL: usize = 1024;
/// What a document or a key costs beside its contents.
const OVERHEAD_BYTES: usize = 128;

pub enum Origin {
    Collection(String),
    Table(String),
}

impl Origin {
    pub fn object(&self) -> (Kind, String) {
        match self {
            Self::Collection(name) => (plait_document::MODEL.kind, name.clone()),
            Self::Table(name) => (plait_table::KIND, name.clone()),
        }
    }

    pub fn parse(from: Value) -> Result<Self> {
        let mut options = match from {
            Value::String(name) => return Ok(Self::Collection(name)),
            Value::Object(ref from) if from.get("table").is_none() => {
                return Err(Error::unsupported(
                    r#"only a collection's name or {"table": NAME} is supported"#,
                ));
            }
            from => Options::or_short_for("table", from)?,
        };
        let table = options.required("table", operand::text)?;
        options.finish().map(|()| Self::Table(table))
    }
}

pub struct Foreign {
    pub origin: Origin,
    /// Where its documents hold the values that rows ask for.
    pub path: Option<Path>,
    pub filter: Filter,
    /// Run on all that passes the filter. Only a join without a `path` has any.
    pub stages: Vec<Stage>,
    /// What is read of the results.
    pub fields: Fields,
}

impl Foreign {
    pub fn checked(self) -> Result<Self> {
        let is_by_key = self.path.as_ref().is_some_and(|path| path.names() == [ROW_KEY_FIELD]);
        if matches!(self.origin, Origin::Table(_)) && !is_by_key {
            return Err(only_by_key());
        }
        Ok(self)
    }

    /// Adds the documents that have one of the `wanted` values.
    pub fn fetch(
        &self,
        wanted: Wanted,
        found: &mut Found,
        session: &Session,
        context: &Context,
    ) -> Result<()> {
        let keyed = wanted.as_ref().zip(self.path.as_ref());
        if keyed.is_some_and(|(keys, _)| keys.is_empty()) {
            return Ok(());
        }
        wanted.iter().flat_map(Keys::keys).for_each(|key| found.expect(key.clone()));
        for row in self.read(keyed, session, context)? {
            let row = row?;
            let values = self.path.as_ref().map(|path| values_at(path, &row.fields, context));
            let mut keys: Vec<_> = values.transpose()?.into_iter().flatten().map(key::of).collect();
            keys.retain(|key| wanted.as_ref().is_none_or(|wanted| wanted.contains_key(key)));
            found.add(row, keys);
            if found.is_full() {
                return Ok(());
            }
        }
        found.is_complete = wanted.is_none();
        Ok(())
    }

    fn read<'a>(
        &'a self,
        keyed: Option<(&Keys, &Path)>,
        session: &'a Session,
        context: &Context,
    ) -> Result<Rows<'a>> {
        let mut steps = vec![Step::Match(self.filter.clone())];
        match (&self.origin, keyed) {
            (Origin::Table(_), None) => Err(only_by_key()),
            (Origin::Table(name), Some((keys, _))) => {
                Ok(through(steps, table_rows(name, keys, session)?, context))
            }
            (Origin::Collection(name), _) => {
                if let Some((keys, path)) = keyed {
                    steps.push(Step::Match(any_of(path, keys.values().cloned(), context)?));
                }
                let joined_on = Fields::of(self.path.iter().map(Path::top_level_name));
                let query = Query { steps, ..Query::on(name, &self.stages) };
                query.run(&self.fields.union(&joined_on), session, context)
            }
        }
    }
}

fn only_by_key() -> Error {
    Error::unsupported(format!(
        "a table is joined only by equality on its row key, the field {ROW_KEY_FIELD:?}"
    ))
}

fn table_rows<'a>(name: &str, keys: &Keys, session: &'a Session) -> Result<Rows<'a>> {
    let table = session.wait(Table::open(&session.transaction, name))?;
    let mut unread: Vec<_> = keys.values().filter_map(Value::as_str).map(String::from).collect();
    let mut read = Vec::new().into_iter().zip(Vec::new());
    Ok(rows_from(move || {
        loop {
            match read.next() {
                Some((key, Some(fields))) => {
                    return Ok(Some(Row { place: key::of(&Value::String(key)), fields }));
                }
                Some((_, None)) => {}
                None if unread.is_empty() => return Ok(None),
                None => {
                    let keys = unread.split_off(unread.len().saturating_sub(TABLE_ROWS_PER_CALL));
                    let rows = session.wait(table.rows_as_values(&keys))?;
                    read = keys.into_iter().zip(rows);
                }
            }
        }
    }))
}

/// The filter for documents that equal one of `values` at `path`.
pub fn any_of(
    path: &Path,
    values: impl IntoIterator<Item = Value>,
    context: &Context,
) -> Result<Filter> {
    // In `$in`, these would be read as a pattern or as an operator.
    let needs_eq = |value: &Value| match value {
        Value::Object(object) => object.names().any(|name| name.starts_with('$')),
        other => matches!(other, Value::Regex(_)),
    };
    let (exact, listed): (Vec<_>, Vec<_>) = values.into_iter().partition(needs_eq);
    let test = |operator, operand| field(&path.to_string(), field(operator, operand));
    let mut filter = test("$in", Value::Array(listed));
    if !exact.is_empty() {
        let tests = exact.into_iter().map(|value| test("$eq", value)).chain([filter]);
        filter = field("$or", Value::Array(tests.collect()));
    }
    Filter::parse(operand::object(filter)?, context)
}

/// The values that equal a document at `path`, as a filter sees it: an array equals itself too.
fn values_at<'a>(path: &Path, fields: &'a Object, context: &Context) -> Result<Vec<&'a Value>> {
    fn add_arrays<'a>(object: &'a Object, names: &[String], values: &mut Vec<&'a Value>) {
        let Some((name, rest)) = names.split_first() else { return };
        match object.get(name) {
            Some(array @ Value::Array(_)) if rest.is_empty() => values.push(array),
            Some(Value::Array(items)) => {
                let objects = items.iter().filter_map(Value::as_object);
                objects.for_each(|object| add_arrays(object, rest, values));
            }
            Some(Value::Object(object)) => add_arrays(object, rest, values),
            _ => {}
        }
    }
    let mut values = path.index_values(fields, context)?.values;
    add_arrays(fields, path.names(), &mut values);
    Ok(values)
}

/// Foreign documents, each once, by the values that were asked for.
pub struct Found {
    pub rows: Vec<Row>,
    /// If the join runs stages on all rows at once: what came of each.
    pub derived: Vec<Vec<Object>>,
    by_place: HashMap<Vec<u8>, usize>,
    by_key: HashMap<Vec<u8>, Vec<usize>>,
    is_complete: bool,
    size_bytes: usize,
    room_bytes: usize,
}

impl Found {
    pub fn new(room_bytes: usize) -> Self {
        Self {
            rows: Vec::new(),
            derived: Vec::new(),
            by_place: HashMap::new(),
            by_key: HashMap::new(),
            is_complete: false,
            size_bytes: 0,
            room_bytes,
        }
    }

    /// Whether it holds every document that any row could match.
    pub fn is_complete(&self) -> bool {
        self.is_complete
    }

    /// If so, documents may be missing.
    pub fn is_full(&self) -> bool {
        self.size_bytes > self.room_bytes
    }

    pub fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    pub fn has_asked_for(&self, key: &[u8]) -> bool {
        self.by_key.contains_key(key)
    }

    /// The indexes in `rows` of the documents with one of the values, in the collection's order.
    pub fn having<'a>(&self, keys: impl IntoIterator<Item = &'a Vec<u8>>) -> Vec<usize> {
        let indexes = keys.into_iter().filter_map(|key| self.by_key.get(key)).flatten();
        let mut indexes: Vec<_> = indexes.copied().collect();
        indexes.sort_by_key(|&index| &self.rows[index].place);
        indexes.dedup();
        indexes
    }

    pub fn add_derived(&mut self, index: usize, fields: Object) {
        self.size_bytes += OVERHEAD_BYTES + fields.memory_bytes();
        self.derived[index].push(fields);
    }

    fn expect(&mut self, key: Vec<u8>) {
        self.size_bytes += OVERHEAD_BYTES + key.len();
        self.by_key.entry(key).or_default();
    }

    fn add(&mut self, row: Row, keys: Vec<Vec<u8>>) {
        let index = *self.by_place.entry(row.place.clone()).or_insert(self.rows.len());
        if index == self.rows.len() {
            self.size_bytes += OVERHEAD_BYTES + 2 * row.place.len() + row.fields.memory_bytes();
            self.rows.push(row);
        }
        self.size_bytes += keys.len() * size_of::<usize>();
        keys.into_iter().for_each(|key| self.by_key.entry(key).or_default().push(index));
    }
}
