//! What `CALL` and `SHOW` can ask about a graph.

use plait_core::Result;
use plait_property::{Index, Name, Store, Value};

type Rows = Vec<Vec<Value>>;

pub(crate) struct Procedure {
    pub name: &'static str,
    pub columns: &'static [&'static str],
    /// How many arguments Neo4j's procedure takes. They are timeouts and the like.
    pub ignored_arguments: usize,
    pub rows: fn(&mut dyn Store) -> Result<Rows>,
}

const INDEX_COLUMNS: &[&str] =
    &["name", "state", "type", "entityType", "labelsOrTypes", "properties", "owningConstraint"];
const CONSTRAINT_COLUMNS: &[&str] =
    &["name", "type", "entityType", "labelsOrTypes", "properties", "ownedIndex"];

static PROCEDURES: [Procedure; 10] = [
    listing("db.labels", &["label"], |store| store.labels().map(column)),
    listing("db.relationshipTypes", &["relationshipType"], |store| store.edge_kinds().map(column)),
    listing("db.propertyKeys", &["propertyKey"], |store| store.property_keys().map(column)),
    listing("db.indexes", INDEX_COLUMNS, indexes),
    listing("db.constraints", CONSTRAINT_COLUMNS, constraints),
    listing("show indexes", INDEX_COLUMNS, indexes),
    listing("show constraints", CONSTRAINT_COLUMNS, constraints),
    listing("db.ping", &["success"], |_| Ok(vec![vec![true.into()]])),
    // `CREATE INDEX` answers once the index is usable, so there is nothing to wait for.
    Procedure { ignored_arguments: 1, ..listing("db.awaitIndexes", &[], |_| Ok(vec![vec![]])) },
    Procedure { ignored_arguments: 2, ..listing("db.awaitIndex", &[], |_| Ok(vec![vec![]])) },
];

impl Procedure {
    pub fn named(name: &str) -> Option<&'static Self> {
        PROCEDURES.iter().find(|procedure| procedure.name.eq_ignore_ascii_case(name))
    }
}

const fn listing(
    name: &'static str,
    columns: &'static [&'static str],
    rows: fn(&mut dyn Store) -> Result<Rows>,
) -> Procedure {
    Procedure { name, columns, ignored_arguments: 0, rows }
}

fn column(names: Vec<Name>) -> Rows {
    names.into_iter().map(|name| vec![Value::String(name)]).collect()
}

fn indexes(store: &mut dyn Store) -> Result<Rows> {
    let row = |index: &Index| {
        describe(index, &[if index.is_ready { "ONLINE" } else { "POPULATING" }, "RANGE"])
    };
    Ok(by_name(store).iter().map(row).collect())
}

fn constraints(store: &mut dyn Store) -> Result<Rows> {
    let row = |index: &Index| index.is_unique.then(|| describe(index, &["UNIQUENESS"]));
    Ok(by_name(store).iter().filter_map(row).collect())
}

fn by_name(store: &dyn Store) -> Vec<Index> {
    let mut indexes = store.indexes();
    indexes.sort_by(|one, other| one.name.cmp(&other.name));
    indexes
}

/// A constraint and its index are one thing, so each names the other by its own name.
fn describe(index: &Index, after_name: &[&str]) -> Vec<Value> {
    let name = Value::from(index.name.as_str());
    let list = |names: &[Name]| names.iter().cloned().map(Value::String).collect::<Vec<_>>().into();
    let mut row = vec![name.clone()];
    row.extend(after_name.iter().chain(&["NODE"]).map(|&text| Value::from(text)));
    row.extend([list(std::slice::from_ref(&index.label)), list(&index.properties)]);
    row.push(if index.is_unique { name } else { Value::Null });
    row
}
