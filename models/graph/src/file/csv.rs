//! What the columns of a CSV file mean, by the headings of Neo4j's and of Gremlin's bulk formats.
//!
//! | | Neo4j | Gremlin |
//! |---|---|---|
//! | A node | `:ID`, `name:ID(Group)`, `:LABEL` | `~id`, `~label` |
//! | An edge | `:START_ID(Group)`, `:END_ID(Group)`, `:TYPE` | `~id`, `~from`, `~to`, `~label` |
//! | A property | `age:int`, `tags:string[]`, `:IGNORE` | `age:Int`, `tags:String(set)[]` |

use std::collections::{HashMap, HashSet};
use std::mem::discriminant;

use plait_core::{Error, Result};
use plait_property::{Map, Name, Value, json};
use plait_value::{Object, Value as Json};

use super::cell::Type;
use super::{Contents, Defaults, FileEdge, FileId, Item};

const LIST_SEPARATOR: char = ';';

#[derive(Clone, Debug, PartialEq)]
enum Role {
    /// These three have their group.
    Id(Name),
    Start(Name),
    End(Name),
    /// A node's labels, or an edge's type.
    Label,
    Other,
}

struct Column {
    role: Role,
    /// The property that it fills, if any.
    key: Option<Name>,
    /// Without one, a cell stays as the option `types` has made it.
    value_type: Option<Type>,
    is_list: bool,
    /// From `:ID{label:Person}`.
    label: Option<Name>,
}

pub struct Header {
    columns: HashMap<String, Column>,
    pub contents: Contents,
}

/// Cuts `text{inside}` in two, given `{` and `}`.
fn enclosed(text: &str, open: char, close: char) -> (&str, &str) {
    let parts = text.strip_suffix(close).and_then(|text| text.split_once(open));
    parts.map_or((text, ""), |(before, inside)| (before.trim_end(), inside.trim()))
}

impl Column {
    fn new(role: Role, key: &str) -> Self {
        let key = (!key.is_empty()).then(|| key.into());
        Self { role, key, value_type: None, is_list: false, label: None }
    }

    fn parse(heading: &str) -> Result<Self> {
        match heading.to_ascii_lowercase().as_str() {
            "~id" => return Ok(Self::new(Role::Id("".into()), "")),
            "~from" => return Ok(Self::new(Role::Start("".into()), "")),
            "~to" => return Ok(Self::new(Role::End("".into()), "")),
            "~label" => return Ok(Self::new(Role::Label, "")),
            _ => {}
        }
        let (bare, settings) = enclosed(heading, '{', '}');
        let Some((key, suffix)) = bare.rsplit_once(':') else {
            return Ok(Self::new(Role::Other, heading));
        };
        let (key, suffix) = (key.trim(), suffix.trim());
        let (suffix, is_list) =
            suffix.strip_suffix("[]").map_or((suffix, false), |rest| (rest, true));
        let (word, group) = enclosed(suffix, '(', ')');
        let mut column = match word.to_ascii_lowercase().as_str() {
            "id" => Self::new(Role::Id(group.into()), key),
            "start_id" => Self::new(Role::Start(group.into()), ""),
            "end_id" => Self::new(Role::End(group.into()), ""),
            "label" | "type" => Self::new(Role::Label, ""),
            "ignore" => Self::new(Role::Other, ""),
            _ if key.is_empty() => return Err(Error::bad_request("the property has no name")),
            name => Self {
                value_type: Some(Type::named(name)?),
                is_list,
                ..Self::new(Role::Other, key)
            },
        };
        settings
            .split(',')
            .filter(|setting| !setting.is_empty())
            .try_for_each(|s| column.set(s))?;
        Ok(column)
    }

    fn set(&mut self, setting: &str) -> Result<()> {
        let (name, value) = setting.split_once(':').unwrap_or((setting, ""));
        let value = value.trim().trim_matches(['\'', '"']);
        match (name.trim(), &self.role) {
            ("label", Role::Id(_)) => self.label = Some(value.into()),
            ("id-type", Role::Id(_) | Role::Start(_) | Role::End(_)) => {
                self.value_type = Some(Type::named(&value.to_ascii_lowercase())?);
            }
            (name, _) => {
                return Err(Error::unsupported(format!("the setting {name:?} is not supported")));
            }
        }
        Ok(())
    }

    fn value(&self, cell: Json) -> Result<Option<Value>> {
        let Some(value_type) = self.value_type else {
            return Ok(Some(json::read(cell)?).filter(|value| !value.is_null()));
        };
        let text = text_of(cell);
        if !self.is_list {
            return value_type.read(&text);
        }
        let item = |text: &str| {
            value_type.read(text)?.ok_or_else(|| Error::bad_request("the list has an empty item"))
        };
        let items = text.split(LIST_SEPARATOR).filter(|_| !text.is_empty());
        Ok(Some(items.map(item).collect::<Result<Vec<_>>>()?.into()))
    }
}

fn text_of(cell: Json) -> String {
    match cell {
        Json::String(text) => text,
        other => other.to_string(),
    }
}

fn in_column(heading: &str) -> impl Fn(Error) -> Error {
    move |error| error.at(format_args!("column {heading:.60?}"))
}

impl Header {
    /// `key` names a plain column that holds the nodes' ids.
    pub fn parse(headings: &[&str], key: Option<&str>, defaults: &Defaults) -> Result<Self> {
        let key = key.map(|key| {
            let alike = || {
                headings.iter().find(|heading| heading.to_lowercase() == key.trim().to_lowercase())
            };
            headings.iter().find(|&&heading| heading == key).or_else(alike).copied()
        });
        let (mut columns, mut roles, mut keys) = (HashMap::new(), HashSet::new(), HashSet::new());
        for &heading in headings.iter().filter(|heading| !heading.is_empty()) {
            let mut column = Column::parse(heading).map_err(in_column(heading))?;
            if key == Some(Some(heading)) && column.role == Role::Other {
                column.role = Role::Id("".into());
            }
            let may_repeat = matches!(column.role, Role::Label | Role::Other);
            let is_new = (roles.insert(discriminant(&column.role)) || may_repeat)
                && column.key.clone().is_none_or(|key| keys.insert(key));
            if !is_new {
                return Err(in_column(heading)(Error::bad_request(
                    "an earlier column holds the same",
                )));
            }
            columns.insert(heading.to_owned(), column);
        }
        let has = |role: fn(Name) -> Role| roles.contains(&discriminant(&role("".into())));
        let is_of_nodes = has(Role::Id) || has(|_| Role::Label) || defaults.label.is_some();
        match (has(Role::Start), has(Role::End)) {
            (true, true) => Ok(Self { columns, contents: Contents::Edges }),
            (false, false) if is_of_nodes => Ok(Self { columns, contents: Contents::Nodes }),
            (false, false) => Err(Error::bad_request(format!(
                "the header, which starts with {:.60?}, says neither nodes nor edges. Nodes need a \
                 column :ID or ~id, or the option key or label; edges need :START_ID and :END_ID, \
                 or ~from and ~to",
                headings.first().unwrap_or(&"")
            ))),
            _ => Err(Error::bad_request(
                "the header names only one end: edges need :START_ID and :END_ID, or ~from and ~to",
            )),
        }
    }

    pub fn item(&self, row: Object, defaults: &Defaults) -> Result<Item> {
        let (mut id, mut start, mut end) = (None, None, None);
        let (mut labels, mut properties) = (Vec::<Name>::new(), Map::new());
        for (heading, cell) in row {
            let column = &self.columns[&heading];
            let text =
                if column.role == Role::Other { String::new() } else { text_of(cell.clone()) };
            let text = text.trim();
            let file_id = |group: &Name| Some(FileId { group: group.clone(), id: text.to_owned() });
            match &column.role {
                _ if text.is_empty() => {}
                Role::Id(group) => id = file_id(group),
                Role::Start(group) => start = file_id(group),
                Role::End(group) => end = file_id(group),
                Role::Label if self.contents == Contents::Edges => labels.push(text.into()),
                Role::Label | Role::Other => {
                    let names = text.split(LIST_SEPARATOR).map(str::trim);
                    labels.extend(names.filter(|name| !name.is_empty()).map(Name::from));
                }
            }
            labels.extend(column.label.clone());
            if let Some(key) = &column.key {
                let value = column.value(cell).map_err(in_column(&heading))?;
                properties.extend(value.map(|value| (key.clone(), value)));
            }
        }
        if self.contents == Contents::Nodes {
            let needs_id =
                || self.columns.values().any(|column| matches!(column.role, Role::Id(_)));
            if id.is_none() && needs_id() {
                return Err(Error::bad_request("the node's id is empty"));
            }
            return Ok(defaults.node(id, labels, properties));
        }
        if labels.len() > 1 {
            return Err(Error::bad_request("the edge has several types"));
        }
        let (start, end) =
            start.zip(end).ok_or_else(|| Error::bad_request("an end of the edge is empty"))?;
        let (id, kind) = (id.map(|id| id.id), defaults.kind(labels.pop())?);
        Ok(Item::Edge(FileEdge { id, kind, start, end, properties }))
    }
}
