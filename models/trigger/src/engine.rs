//! Runs the triggers of a write: for each record in turn, each trigger in the order of its name.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use plait_cluster::{Kind, Moment, Object, Reactor, RecordChange, Transaction};
use plait_core::{Error, ErrorKind, Result};
use plait_document::context_of;
use plait_graph::Ids;
use plait_query::{Context, ID_FIELD, sized};
use plait_value::{Parser, Value};
use tokio::task::coop::consume_budget;

use crate::action::Event;
use crate::catalog;
use crate::definition::Trigger;

/// Of the definitions that are kept parsed.
const CACHED_BYTES: usize = 4 << 20;
const BLAME: &str = "the trigger ";

tokio::task_local! {
    /// An action writes through the models, which know nothing of the trigger that called them.
    static CASCADE: Cascade;
}

/// The triggers that have led to a write.
#[derive(Clone, Default)]
struct Cascade {
    depth: usize,
    /// The objects whose writes are waiting for those triggers, with their old records in hand.
    unwritten: Vec<(Kind, String)>,
}

/// One for each node.
pub struct Engine {
    graph_ids: Ids,
    parsed: Mutex<HashMap<Bytes, Arc<[Trigger]>>>,
}

impl Engine {
    pub fn new(graph_ids: Ids) -> Self {
        Self { graph_ids, parsed: Mutex::default() }
    }

    fn triggers_of(&self, object: &Object, context: &Context) -> Result<Arc<[Trigger]>> {
        let Some(stored) = object.triggers() else { return Ok(Arc::default()) };
        if let Some(triggers) = self.parsed.lock().get(stored) {
            return Ok(triggers.clone());
        }
        let parse = |(name, definition): (String, Value)| {
            Trigger::parse(&name, definition, object.kind(), context)
                .map_err(|error| blame(error, &name, object))
        };
        let triggers: Arc<[Trigger]> = sized(stored.len(), || {
            catalog::decode(stored)?.into_iter().map(parse).collect::<Result<_>>()
        })?;
        let mut parsed = self.parsed.lock();
        if parsed.keys().map(Bytes::len).sum::<usize>() > CACHED_BYTES {
            parsed.clear();
        }
        parsed.insert(stored.clone(), triggers.clone());
        Ok(triggers)
    }

    async fn run(
        &self,
        transaction: &Transaction,
        object: &Object,
        moment: Moment,
        changes: &mut [RecordChange],
    ) -> Result<()> {
        let mut cascade = CASCADE.try_with(Cascade::clone).unwrap_or_default();
        let own = (object.kind(), object.name().to_owned());
        if cascade.unwritten.contains(&own) {
            return Err(Error::query_failed(format!(
                "{:?} cannot be written while one of its own writes waits for a trigger: \
                 make that trigger run after the write",
                object.name()
            )));
        }
        let context = context_of(transaction);
        let triggers = self.triggers_of(object, &context)?;
        if triggers.iter().all(|trigger| trigger.moment != moment) {
            return Ok(());
        }
        cascade.depth += 1;
        cascade.unwritten.extend((moment == Moment::Before).then_some(own));
        let transaction = transaction.guarded();
        let firing = Firing { engine: self, transaction, context, object, depth: cascade.depth };
        let each = async {
            for change in changes.iter_mut().filter(|change| change.old != change.new) {
                consume_budget().await;
                let operation = operation_of(change);
                let due = |trigger: &&Trigger| {
                    trigger.moment == moment && trigger.operations.contains(&operation)
                };
                firing.record(change, triggers.iter().filter(due).collect()).await?;
            }
            Ok(())
        };
        CASCADE.scope(cascade, each).await
    }
}

impl Reactor for Engine {
    fn react<'a>(
        &'a self,
        transaction: &'a Transaction,
        object: &'a Object,
        moment: Moment,
        changes: &'a mut [RecordChange],
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(self.run(transaction, object, moment, changes))
    }
}

/// What the triggers of one write share.
struct Firing<'a> {
    engine: &'a Engine,
    transaction: Transaction,
    context: Context,
    object: &'a Object,
    depth: usize,
}

impl Firing<'_> {
    async fn record(&self, change: &mut RecordChange, triggers: Vec<&Trigger>) -> Result<()> {
        if triggers.is_empty() {
            return Ok(());
        }
        self.transaction.check_deadline()?;
        let size_bytes = change.old.iter().chain(&change.new).map(Bytes::len).sum();
        let mut event = sized(size_bytes, || self.event_of(change))?;
        for trigger in triggers {
            let fired = self.fire(trigger, &mut event).await;
            fired.map_err(|error| blame(error, &trigger.name, self.object))?;
            event.forget_lookups();
        }
        if let Some(amended) = event.into_amended() {
            change.new = Some(sized(size_bytes, || amended.to_json()).into());
        }
        Ok(())
    }

    fn event_of(&self, change: &RecordChange) -> Result<Event> {
        let is_row = self.object.kind() == plait_table::KIND;
        let (parser, key_field) = match is_row {
            // A cell may be nested as deeply as a document, below its row and its family.
            true => (Parser::plain(self.context.limits()).envelope(4), "key"),
            false => (Parser::stored(), ID_FIELD),
        };
        let parse =
            |json: &Option<Bytes>| json.as_ref().map_or(Ok(Value::Null), |json| parser.parse(json));
        let (old, new) = (parse(&change.old)?, parse(&change.new)?);
        let key = [&new, &old].into_iter().find_map(|record| record.as_object()?.get(key_field));
        let key = key.cloned().unwrap_or_default();
        Ok(Event::new(operation_of(change), key, old, new, self.context.clone()))
    }

    async fn fire(&self, trigger: &Trigger, event: &mut Event) -> Result<()> {
        if !event.meets(&trigger.condition)? {
            return Ok(());
        }
        let most = self.context.limits().max_trigger_depth;
        if self.depth > most {
            return Err(Error::limit_exceeded(format!(
                "triggers set each other off too deeply: the limit max_trigger_depth is {most}"
            )));
        }
        for step in &trigger.steps {
            if event.meets(&step.condition)? {
                step.action.run(event, &self.transaction, &self.engine.graph_ids).await?;
            }
        }
        Ok(())
    }
}

fn operation_of(change: &RecordChange) -> &'static str {
    match (&change.old, &change.new) {
        (None, _) => "insert",
        (_, Some(_)) => "update",
        (_, None) => "delete",
    }
}

/// Names the innermost trigger. What an action could not parse or find is no fault in the request.
fn blame(mut error: Error, trigger: &str, object: &Object) -> Error {
    if matches!(error.kind, ErrorKind::BadRequest | ErrorKind::NotFound) {
        error.kind = ErrorKind::QueryFailed;
    }
    if error.detail.starts_with(BLAME) {
        return error;
    }
    error.at(format_args!("{BLAME}{trigger:?} of {:?}", object.name()))
}
