//! One event, its JSON, and the filter on it.

use bytes::Bytes;
use plait_cluster::Place;
use plait_core::{Error, Result};
use plait_query::{Context, Filter};
use plait_value::{Object, Parser, Value};

const FILTERED_FIELDS: [&str; 6] = ["timestamp", "key", "operation", "before", "after", "element"];
/// A row, its cells, a family and a super column lie around a cell's value.
const ENVELOPE_LEVELS: usize = 4;

pub(crate) struct Event {
    pub place: Place,
    /// Each member's name and JSON.
    members: Vec<(&'static str, Bytes)>,
    /// It is about many records, which no filter can tell apart.
    is_wholesale: bool,
}

pub(crate) fn quoted(text: &str) -> Bytes {
    let mut json = Vec::with_capacity(text.len() + 2);
    plait_value::write_string(text, &mut json);
    json.into()
}

impl Event {
    /// All three are JSON.
    pub fn record(place: Place, key: Bytes, before: Option<Bytes>, after: Option<Bytes>) -> Self {
        let operation = match (&before, &after) {
            (None, _) => "insert",
            (_, None) => "delete",
            _ => "update",
        };
        Self { is_wholesale: false, ..Self::new(place, operation, [Some(key), before, after]) }
    }

    pub fn wholesale(place: Place, operation: &str) -> Self {
        Self::new(place, operation, [None, None, None])
    }

    fn new(place: Place, operation: &str, parts: [Option<Bytes>; 3]) -> Self {
        let [key, before, after] = parts.map(|part| part.unwrap_or(Bytes::from_static(b"null")));
        let members = vec![
            ("timestamp", place.committed().to_string().into()),
            ("key", key),
            ("operation", quoted(operation)),
            ("before", before),
            ("after", after),
        ];
        Self { place, members, is_wholesale: true }
    }

    pub fn with(mut self, name: &'static str, json: Bytes) -> Self {
        self.members.push((name, json));
        self
    }

    pub fn size_bytes(&self) -> usize {
        self.members.iter().map(|(_, json)| json.len()).sum()
    }

    /// On one line.
    pub fn write_json(&self, is_last: bool, text: &mut Vec<u8>) {
        text.push(b'{');
        for (name, json) in &self.members {
            for part in [b"\"", name.as_bytes(), b"\":", json, b","] {
                text.extend_from_slice(part);
            }
        }
        text.extend_from_slice(if is_last { b"\"last\":true}" } else { b"\"last\":false}" });
    }

    /// With `is_extended`, its values are Extended JSON.
    pub fn passes(&self, filter: &Filter, is_extended: bool, context: &Context) -> Result<bool> {
        if self.is_wholesale || filter.is_empty() {
            return Ok(true);
        }
        let parser = || match is_extended {
            true => Parser::stored(),
            false => Parser::plain(context.limits()).envelope(ENVELOPE_LEVELS),
        };
        let mut fields = Object::new();
        for (name, json) in self.members.iter().filter(|(name, _)| filter.fields().contains(name)) {
            fields.push(*name, parser().parse(json)?);
        }
        filter.matches(&fields, context)
    }
}

/// A filter that names a record's own field would quietly match nothing, so it is refused.
pub(crate) fn parse_filter(text: &str, context: &Context) -> Result<Filter> {
    let Value::Object(filter) = Parser::extended(context.limits()).parse(text.as_bytes())? else {
        return Err(Error::bad_request("it must be a JSON object"));
    };
    let filter = Filter::parse(filter, context)?;
    let mut names = filter.fields().names().into_iter().flatten();
    if let Some(name) = names.find(|name| !FILTERED_FIELDS.contains(name)) {
        return Err(Error::bad_request(format!(
            "it is about events, which have no field {name:.60?}: they have {}. A record's own \
             fields lie under before and after, as in \"after.{name:.60}\"",
            FILTERED_FIELDS.join(", ")
        )));
    }
    drop(names);
    Ok(filter)
}
