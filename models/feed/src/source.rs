//! The events of one page, for each model.

use bytes::Bytes;
use plait_cluster::{Caller, FeedPage, Kind, Level, Place, Transaction};
use plait_core::Result;
use plait_document::Collection;
use plait_graph::ElementChange;
use plait_query::sized;
use plait_rdf::vocab::xsd;
use plait_rdf::{GraphName, Quad, Term};
use plait_table::RowChanges;
use plait_value::{Object, Value};

use crate::event::{Event, quoted};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Model {
    Collection,
    Table,
    Dataset,
    Graph,
}

impl Model {
    pub(crate) fn kind(self) -> Kind {
        match self {
            Self::Collection => plait_document::MODEL.kind,
            Self::Table => plait_table::KIND,
            Self::Dataset => plait_rdf::KIND,
            Self::Graph => plait_graph::MODEL.kind,
        }
    }

    /// Refuses a caller who may not follow the object.
    pub(crate) async fn admit(self, transaction: &Transaction, name: &str) -> Result<()> {
        match self {
            // A view asks for more than a grant on its own name.
            Self::Collection => Collection::open(transaction.clone(), name).await.map(drop),
            Self::Table => transaction.caller().require_part(self.kind(), name, Level::Read),
            Self::Dataset | Self::Graph => {
                transaction.caller().require(self.kind(), name, Level::Read)
            }
        }
    }
}

pub(crate) struct Source {
    pub model: Model,
    rows: RowChanges,
}

impl Source {
    pub fn new(model: Model, start: &Place) -> Self {
        Self { model, rows: RowChanges::new(start.clone()) }
    }

    /// It must see every page, in order. `transaction` is the one that read it.
    pub async fn events(
        &mut self,
        page: &FeedPage,
        transaction: &Transaction,
    ) -> Result<Vec<Event>> {
        if page.former.is_some() {
            return Ok(Vec::from_iter(self.redefinition(page, transaction.caller())?));
        }
        let size_bytes = page.changes.iter().map(plait_cluster::Change::size_bytes).sum();
        match self.model {
            Model::Collection => {
                let changes = plait_document::Change::all_in(page, transaction).await?;
                Ok(changes.into_iter().map(document).collect())
            }
            Model::Table => {
                Ok(self.rows.take(page, transaction).await?.into_iter().map(row).collect())
            }
            Model::Dataset => sized(size_bytes, || statements(page)),
            Model::Graph => sized(size_bytes, || elements(page)),
        }
    }

    fn redefinition(&self, page: &FeedPage, caller: &Caller) -> Result<Option<Event>> {
        let event = |operation| Event::wholesale(page.start.clone(), operation);
        if page.is_drop() {
            return Ok(Some(event(if page.object.was_promoted() { "reload" } else { "drop" })));
        }
        if self.model != Model::Table {
            return Ok(None);
        }
        let families = RowChanges::dropped_families(page, caller)?;
        let names = Value::Array(families.iter().map(|name| name.as_str().into()).collect());
        Ok((!families.is_empty())
            .then(|| event("drop_families").with("families", names.to_json().into())))
    }
}

fn document(change: plait_document::Change) -> Event {
    let key = change.id().to_json().into();
    let [before, after] = [change.before, change.after].map(|side| Some(side?.json()));
    Event::record(change.place, key, before, after)
}

fn row(change: plait_table::RowChange) -> Event {
    let [before, after] = [change.before, change.after].map(|side| side.map(Bytes::from));
    Event::record(change.place, quoted(&change.key), before, after)
}

fn elements(page: &FeedPage) -> Result<Vec<Event>> {
    let mut events = Vec::new();
    for change in &page.changes {
        if let Some(ElementChange { is_node, id, before, after }) = ElementChange::of(page, change)?
        {
            let [before, after] = [before, after].map(|side| side.map(Bytes::from));
            let event = Event::record(change.place(), quoted(&id.to_string()), before, after);
            events.push(event.with("element", quoted(if is_node { "node" } else { "edge" })));
        }
    }
    Ok(events)
}

fn statements(page: &FeedPage) -> Result<Vec<Event>> {
    let mut events = Vec::new();
    for change in &page.changes {
        if let Some(quad) = plait_rdf::changed_quad(change)? {
            let (key, json) = (quoted(&format!("{quad} .")), Some(statement(quad)));
            let (before, after) = if change.after.is_some() { (None, json) } else { (json, None) };
            events.push(Event::record(change.place(), key, before, after));
        }
    }
    Ok(events)
}

/// As `/triples` lists it.
fn statement(quad: Quad) -> Bytes {
    let mut fields = Object::new();
    fields.push("subject", term(quad.subject.into()));
    fields.push("predicate", term(quad.predicate.into()));
    fields.push("object", term(quad.object));
    let graph = match quad.graph_name {
        GraphName::DefaultGraph => Value::Null,
        GraphName::NamedNode(name) => term(name.into()),
        GraphName::BlankNode(name) => term(name.into()),
    };
    fields.push("graph", graph);
    Value::Object(fields).to_json().into()
}

fn term(term: Term) -> Value {
    let (kind, value, detail) = match &term {
        Term::NamedNode(node) => ("uri", node.as_str(), None),
        Term::BlankNode(node) => ("bnode", node.as_str(), None),
        Term::Literal(literal) => {
            let datatype = Some(literal.datatype()).filter(|&datatype| datatype != xsd::STRING);
            let language = literal.language().map(|language| ("xml:lang", language));
            (
                "literal",
                literal.value(),
                language.or(datatype.map(|iri| ("datatype", iri.as_str()))),
            )
        }
    };
    let members = [("type", kind), ("value", value)].into_iter().chain(detail);
    Value::Object(members.map(|(name, text)| (name.to_owned(), text.into())).collect())
}
