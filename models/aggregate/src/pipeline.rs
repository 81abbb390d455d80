//! A whole pipeline, and the pages of its result.
//!
//! A scan whose stages each look at one document goes on from the last row of the page before. Any
//! other result that exceeds a page is computed whole, and [held](crate::held).

use std::sync::Arc;

use bytes::Bytes;
use plait_cluster::{Kind, Transaction};
use plait_core::{Error, Limits, Result};
use plait_query::{Context, Fields};
use plait_value::{Object, Value};

use crate::codec::{Decoder, encode, malformed};
use crate::held::{Held, HeldResults};
use crate::incremental::Incremental;
use crate::merge::{Merge, Merged, Writes};
use crate::operand;
use crate::parse::{StageParser, in_stage};
use crate::rows::{Row, Rows};
use crate::session::Session;
use crate::source::{Planned, Query};
use crate::stage::Stage;

pub struct Pipeline {
    stages: Vec<Stage>,
    merge: Option<Merge>,
    holders: usize,
    joined: Vec<(Kind, String)>,
    context: Context,
}

/// What a request wants of a pipeline.
pub struct Ask {
    pub collection: String,
    /// The most documents in the page.
    pub limit: usize,
    /// From the [`Answer`] before.
    pub position: Option<Vec<u8>>,
    /// Runs it all, writes nothing, and says what that cost.
    pub explain: bool,
}

#[derive(Default)]
pub struct Answer {
    /// Each one's JSON.
    pub documents: Vec<Bytes>,
    /// Where the next page starts; `None` on the last.
    pub position: Option<Vec<u8>>,
    pub merged: Option<Merged>,
    pub explained: Option<Object>,
}

enum Position {
    After { place: Vec<u8> },
    Inside { digest: u128, index: usize },
}

impl Pipeline {
    pub fn parse(mut stages: Vec<Value>, context: Context) -> Result<Self> {
        let number = stages.len();
        let is_merge =
            |stage: &mut Value| stage.as_object().is_some_and(|stage| stage.names().eq(["$merge"]));
        let merge = stages.pop_if(is_merge).map(|stage| {
            let (name, operand) = operand::single(stage, "the last stage")?;
            Merge::parse(operand, &context).map_err(|error| in_stage(error, number, &name))
        });
        let mut parser = StageParser::default();
        let stages = parser.pipeline(stages, 0, &context)?;
        let holders = parser.holders + usize::from(merge.is_some());
        Ok(Self { stages, merge: merge.transpose()?, holders, joined: parser.joined, context })
    }

    /// The collections and tables that its stages read.
    pub fn joined(&self) -> &[(Kind, String)] {
        &self.joined
    }

    pub fn writes(&self) -> bool {
        self.merge.is_some()
    }

    /// `None` unless it has a form that allows it.
    pub fn incremental(self) -> Option<Incremental> {
        Incremental::of(self.stages, self.context)
    }

    /// Hands each result in turn to `take`, on a thread that may block.
    pub async fn for_each(
        self,
        transaction: &Transaction,
        collection: String,
        mut take: Box<dyn FnMut(Object) -> Result<()> + Send>,
    ) -> Result<()> {
        let holders = self.holders;
        let work = move |session: &Session| {
            let query = Query::on(&collection, &self.stages);
            query.run(&Fields::all(), session, &self.context)?.try_for_each(|row| take(row?.fields))
        };
        Session::run(transaction, holders, work).await
    }

    pub async fn run(
        self,
        transaction: &Transaction,
        ask: Ask,
        held: &HeldResults,
    ) -> Result<Answer> {
        if ask.position.is_some() && (ask.explain || self.merge.is_some()) {
            return Err(Error::bad_request("explain and $merge take no cursor"));
        }
        let (held, is_dry_run) = (held.of(transaction.caller().fingerprint()), ask.explain);
        let holders = self.holders;
        let work = move |session: &Session| self.answer(&ask, &held, session);
        let (answer, writes) = Session::run(transaction, holders, work).await?;
        if let Some(writes) = writes.filter(|_| !is_dry_run) {
            writes.apply().await.map_err(|error| error.at("$merge"))?;
        }
        Ok(answer)
    }

    fn answer(
        mut self,
        ask: &Ask,
        held: &HeldResults,
        session: &Session,
    ) -> Result<(Answer, Option<Writes>)> {
        let position = ask.position.as_deref().map(|position| self.resume(position)).transpose();
        let position = position.map_err(|_| Error::bad_request("the cursor is damaged"))?;
        let query = Query::on(&ask.collection, &self.stages);
        let planned = query.plan(&Fields::all(), session, &self.context)?;
        let (mut answer, writes) = match &self.merge {
            Some(merge) => {
                let writes = merge.writes(planned.rows()?, session, &self.context)?;
                (Answer { merged: Some(writes.counts()), ..Answer::default() }, Some(writes))
            }
            None => (self.page(planned, position, ask, held, session)?, None),
        };
        answer.explained = ask.explain.then(|| {
            let mut explained = session.explain();
            let names =
                self.stages.iter().map(Stage::name).chain(self.merge.iter().map(|_| "$merge"));
            explained.push("stages", Value::Array(names.map(Value::from).collect()));
            explained
        });
        Ok((answer, writes))
    }

    fn page(
        &self,
        planned: Planned,
        position: Option<Position>,
        ask: &Ask,
        held: &HeldResults,
        session: &Session,
    ) -> Result<Answer> {
        let (limits, is_resumable) = (self.context.limits(), planned.is_resumable());
        let mut page = Page { documents: Vec::new(), size_bytes: 0, limit: ask.limit, limits };
        let next = match position {
            None if is_resumable && !ask.explain => page.fill_from_scan(planned.rows()?)?,
            None => page.fill_first(planned.rows()?, held, session)?,
            Some(Position::After { place }) if is_resumable => {
                page.fill_from_scan(planned.rows_after(place)?)?
            }
            Some(Position::After { .. }) => return Err(changed()),
            Some(Position::Inside { digest, index }) => {
                let result = match held.get(digest) {
                    Some(result) => result,
                    None => {
                        Held::of(texts(planned.rows()?, limits), session.scratch.clone())?.into()
                    }
                };
                if result.digest != digest {
                    return Err(changed());
                }
                let is_last = page.fill(&mut result.documents_from(index)?)?.is_none();
                if is_last {
                    held.forget(digest)
                } else {
                    held.keep(result)
                }
                (!is_last)
                    .then_some(Position::Inside { digest, index: index + page.documents.len() })
            }
        };
        let position = next.map(|next| self.suspend(next));
        Ok(Answer { documents: page.documents, position, ..Answer::default() })
    }

    /// The variables go along, so that `$$NOW` is the same on every page.
    fn suspend(&self, position: Position) -> Vec<u8> {
        encode(|out| {
            out.bytes(&self.context.to_bytes());
            match position {
                Position::After { place } => {
                    out.count(0);
                    out.bytes(&place);
                }
                Position::Inside { digest, index } => {
                    out.count(index as u64);
                    out.bytes(&digest.to_be_bytes());
                }
            }
        })
    }

    fn resume(&mut self, position: &[u8]) -> Result<Position> {
        let (mut input, own) = (Decoder(position), &self.context);
        self.context = Context::from_bytes(input.bytes()?, own.limits(), own.deadline())?;
        Ok(match (input.count()? as usize, input.bytes()?) {
            (0, place) => Position::After { place: place.to_vec() },
            (index, digest) => {
                let digest = digest.try_into().map_err(|_| malformed())?;
                Position::Inside { digest: u128::from_be_bytes(digest), index }
            }
        })
    }
}

fn changed() -> Error {
    Error::expired(
        "the cursor's result is gone, and the pipeline now gives another, through the \
         transaction's own writes: start again",
    )
}

fn text_of(row: &Row, limits: &Limits) -> Result<Bytes> {
    let mut text = Vec::new();
    row.fields.write_json(&mut text);
    limits.check_value("a document of the result", text.len())?;
    Ok(text.into())
}

fn texts<'a>(rows: Rows<'a>, limits: &'a Limits) -> impl Iterator<Item = Result<Bytes>> {
    rows.map(|row| text_of(&row?, limits))
}

struct Page<'a> {
    documents: Vec<Bytes>,
    size_bytes: usize,
    limit: usize,
    limits: &'a Limits,
}

impl Page<'_> {
    /// Returns the first document that did not fit.
    fn fill(
        &mut self,
        documents: &mut dyn Iterator<Item = Result<Bytes>>,
    ) -> Result<Option<Bytes>> {
        let most_bytes = self.limits.max_value_bytes.min(self.limits.max_query_memory_bytes / 4);
        for document in documents {
            let document = document?;
            self.size_bytes += document.len();
            let is_full = self.documents.len() >= self.limit || self.size_bytes > most_bytes;
            if is_full && !self.documents.is_empty() {
                return Ok(Some(document));
            }
            self.documents.push(document);
        }
        Ok(None)
    }

    fn fill_from_scan(&mut self, rows: Rows) -> Result<Option<Position>> {
        // The row that does not fit has been seen last, so the page ends with the one before.
        let (limits, mut place, mut newest) = (self.limits, Vec::new(), Vec::new());
        let left_out = self.fill(&mut rows.map(|row| {
            let row = row?;
            let text = text_of(&row, limits);
            place = std::mem::replace(&mut newest, row.place);
            text
        }))?;
        Ok(left_out.map(|_| Position::After { place }))
    }

    fn fill_first(
        &mut self,
        rows: Rows,
        held: &HeldResults,
        session: &Session,
    ) -> Result<Option<Position>> {
        let mut rest = texts(rows, self.limits);
        let Some(left_out) = self.fill(&mut rest)? else { return Ok(None) };
        let seen = self.documents.iter().cloned().chain([left_out]);
        let result = Held::of(seen.map(Ok).chain(rest), session.scratch.clone())?;
        let position = Position::Inside { digest: result.digest, index: self.documents.len() };
        held.keep(Arc::new(result));
        Ok(Some(position))
    }
}
