//! From the records of a file to mutations.

use std::collections::HashMap;
use std::io::Read;

use plait_core::{Error, Limits, Result};
use plait_input::{JsonDialect, ReadOptions, Record, Records, at_line};
use plait_value::{Object, Parser, Value};

use super::csv::{Heading, unguard};
use super::{CELLS, KEY};
use crate::mutation::ENVELOPE_LEVELS;
use crate::{Mutation, Timing};

const DEFAULT_FAMILY: &str = "data";

/// Hands `take` each record's line and mutation, in order. `family` takes the columns of flat
/// records, and naming one makes every record count as flat.
pub fn read_file(
    reader: impl Read,
    mut options: ReadOptions,
    family: Option<&str>,
    limits: &Limits,
    mut take: impl FnMut(u64, Mutation) -> Result<()>,
) -> Result<()> {
    let key_is_named = options.key.is_some();
    let advise = |mut error: Error| {
        if !key_is_named && error.detail.contains(&format!("{KEY:?} among")) {
            error.detail += ": name the one that holds the row key with the option key";
        }
        error
    };
    options.key.get_or_insert_with(|| KEY.to_owned());
    // The largest cell must fit in a record together with its names, also as Base64.
    let envelope_bytes = 4 * limits.max_key_bytes + limits.max_value_bytes / 3;
    let dialect =
        JsonDialect { extended: false, envelope_levels: ENVELOPE_LEVELS + 1, envelope_bytes };
    let records = Records::open(reader, &options, dialect, limits).map_err(advise)?;
    let shape = match (family, records.columns()) {
        (Some(family), _) => Shape::Flat(family),
        (None, None) => Shape::AnyJson,
        (None, Some(columns)) => {
            exported_headings(&columns).map_or(Shape::Flat(DEFAULT_FAMILY), Shape::ExportedCsv)
        }
    };
    for record in records {
        let record = record.map_err(advise)?;
        let line = record.line;
        take(line, shape.mutation(record, limits).map_err(|error| at_line(error, line))?)?;
    }
    Ok(())
}

enum Shape<'a> {
    Flat(&'a str),
    /// Each record is flat, or as an export writes it.
    AnyJson,
    ExportedCsv(HashMap<String, Heading>),
}

fn exported_headings(columns: &[&str]) -> Option<HashMap<String, Heading>> {
    let [KEY, cells @ ..] = columns else { return None };
    let heading = |&text: &&str| Some((text.to_owned(), Heading::parse(text)?));
    cells.iter().map(heading).collect::<Option<HashMap<_, _>>>().filter(|all| !all.is_empty())
}

impl Shape<'_> {
    fn mutation(&self, mut record: Record, limits: &Limits) -> Result<Mutation> {
        let (key_name, key) =
            record.take_key().ok_or_else(|| Error::internal("a record has no key"))?;
        let row = row_key(&key)?;
        let mut fields = record.fields;
        let family = match self {
            Self::ExportedCsv(headings) if key_name == KEY => {
                return from_exported_csv(unguard(&row), fields, headings, limits);
            }
            Self::AnyJson if key_name == KEY && is_exported(&fields) => {
                let mut mutation = Mutation::new(row, Timing::default(), limits)?;
                mutation.set_families(fields.remove(CELLS).unwrap_or_default(), limits)?;
                return Ok(mutation);
            }
            Self::Flat(family) => family,
            _ => DEFAULT_FAMILY,
        };
        let mut mutation = Mutation::new(row, Timing::default(), limits)?;
        fields
            .iter()
            .try_for_each(|(column, value)| mutation.set(family, column, value, limits))?;
        // A row exists only through its cells, so this one would be counted and yet not be there.
        if !mutation.sets_a_cell() {
            mutation.set(family, &key_name, &key, limits)?;
        }
        Ok(mutation)
    }
}

fn row_key(key: &Value) -> Result<String> {
    match key {
        Value::String(text) => Ok(text.clone()),
        Value::Integer(number) => Ok(number.to_string()),
        other => Err(Error::bad_request(format!(
            "the row key must be text or an integer, not {}",
            other.type_name()
        ))),
    }
}

fn is_exported(fields: &Object) -> bool {
    let families = fields.get(CELLS).and_then(Value::as_object).filter(|_| fields.len() == 1);
    families
        .is_some_and(|families| families.iter().all(|(_, columns)| columns.as_object().is_some()))
}

fn from_exported_csv(
    row: &str,
    fields: Object,
    headings: &HashMap<String, Heading>,
    limits: &Limits,
) -> Result<Mutation> {
    if fields.is_empty() {
        return Err(Error::bad_request("the row has no cells"));
    }
    let mut mutation = Mutation::new(row.to_owned(), Timing::default(), limits)?;
    for (name, value) in fields {
        let Heading { family, column, json } = &headings[&name];
        let value = match value {
            Value::String(text) if *json => {
                let parsed = Parser::plain(limits).parse(unguard(&text).as_bytes());
                parsed.map_err(|error| error.at(format_args!("in the JSON of column {name:?}")))?
            }
            Value::String(text) => unguard(&text).into(),
            typed => typed,
        };
        mutation.set(family, column, &value, limits)?;
    }
    Ok(mutation)
}
