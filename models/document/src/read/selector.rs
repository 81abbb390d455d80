//! What is done to each document that a plan reads: the filter, and then cutting a match down to
//! what the query needs of it. The same code runs on a shard or on the coordinator.

use std::time::{Duration, Instant};

use bytes::{Buf, Bytes};
use plait_cluster::{Entry, Fragment, Loader, Map};
use plait_core::{Error, Limits, Result};
use plait_query::{Context, Fields, Filter, ID_FIELD, Projection, Sort, key, sized};
use plait_value::{Object, Value};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::Document;
use crate::plan::Lead;

pub(super) const SELECT: Fragment = Fragment {
    name: "document.select",
    loader: Loader::Map(|code, limits| Ok(Box::new(Selector::load::<()>(code, limits)?.0))),
};

/// A shard gives up a little before its caller would, so that the caller hears why.
const SHARE_OF_TIME: f64 = 0.9;

#[derive(Clone, Debug)]
pub(crate) struct Selector {
    filter: Filter,
    shape: Shape,
    context: Context,
    /// What the filter and the sort read.
    fields: Fields,
}

/// What is kept of a match.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Shape<P = Projection, S = Sort> {
    /// The whole stored form.
    Stored,
    /// No bytes at all.
    Nothing,
    /// A [`Listed`], whose JSON is empty without a projection.
    Listed { projection: Option<P>, sort: S, lead: Lead, is_keyed_by_id: bool },
}

/// A match as a listing needs it.
#[derive(Debug)]
pub(crate) struct Listed {
    /// Its sort values and its id, in an encoding that compares as bytes. Empty without a sort.
    pub place: Bytes,
    /// How much of `place` the plan's order follows.
    pub lead_bytes: usize,
    pub json: Bytes,
}

impl Listed {
    pub fn decode(mut output: Bytes) -> Self {
        let (place_bytes, lead_bytes) = (output.get_u32() as usize, output.get_u32() as usize);
        Self { place: output.split_to(place_bytes), lead_bytes, json: output }
    }

    fn encode(place: &[u8], lead_bytes: usize, json: &[u8]) -> Bytes {
        let [place_bytes, lead_bytes] = [place.len(), lead_bytes].map(|n| (n as u32).to_be_bytes());
        [&place_bytes, &lead_bytes, place, json].concat().into()
    }
}

/// As it crosses the network.
#[derive(Serialize, Deserialize)]
struct Code<Extra> {
    time_left: Duration,
    context: Bytes,
    filter: Bytes,
    shape: Shape<Bytes, Bytes>,
    extra: Extra,
}

impl<P, S> Shape<P, S> {
    fn convert<Q, T, E>(
        &self,
        convert_projection: impl FnOnce(&P) -> Result<Q, E>,
        convert_sort: impl FnOnce(&S) -> Result<T, E>,
    ) -> Result<Shape<Q, T>, E> {
        Ok(match self {
            Self::Stored => Shape::Stored,
            Self::Nothing => Shape::Nothing,
            Self::Listed { projection, sort, lead, is_keyed_by_id } => Shape::Listed {
                projection: projection.as_ref().map(convert_projection).transpose()?,
                sort: convert_sort(sort)?,
                lead: *lead,
                is_keyed_by_id: *is_keyed_by_id,
            },
        })
    }
}

impl Selector {
    pub fn new(filter: &Filter, shape: Shape, context: &Context) -> Self {
        let fields = match &shape {
            Shape::Listed { sort, .. } if !sort.is_empty() => {
                filter.fields().union(sort.fields()).union(&Fields::of([ID_FIELD]))
            }
            _ => filter.fields().clone(),
        };
        Self { filter: filter.clone(), shape, context: context.clone(), fields }
    }

    pub fn context(&self) -> &Context {
        &self.context
    }

    /// Whether it passes every document on whole, so that running it on a shard saves nothing.
    pub fn keeps_everything(&self) -> bool {
        self.filter.is_empty() && self.keeps_matches_whole()
    }

    pub fn keeps_matches_whole(&self) -> bool {
        match &self.shape {
            Shape::Stored => true,
            Shape::Nothing => false,
            Shape::Listed { projection, .. } => {
                projection.as_ref().is_some_and(Projection::is_empty)
            }
        }
    }

    pub fn select(&self, entry: &Entry) -> Result<Option<Bytes>> {
        self.select_if(entry, |_| true)
    }

    /// A match whose place is not `is_wanted` is left out before it is projected.
    pub fn select_if(
        &self,
        entry: &Entry,
        is_wanted: impl FnOnce(&[u8]) -> bool,
    ) -> Result<Option<Bytes>> {
        let (document, context) = (Document::from_stored(entry.value.clone())?, &self.context);
        sized(document.size_bytes(), || {
            let object = document.select(&self.fields)?;
            if !self.filter.matches(&object, context)? {
                return Ok(None);
            }
            let (projection, sort, lead, is_keyed_by_id) = match &self.shape {
                Shape::Stored => return Ok(Some(entry.value.clone())),
                Shape::Nothing => return Ok(Some(Bytes::new())),
                Shape::Listed { projection, sort, lead, is_keyed_by_id } => {
                    (projection, sort, *lead, *is_keyed_by_id)
                }
            };
            let tiebreak = (!is_keyed_by_id).then(|| entry.key.suffix());
            let place = place_of(sort, &object, tiebreak, context)?;
            if !is_wanted(&place) {
                return Ok(None);
            }
            let json = projection.as_ref().map(|projection| document.project(projection, context));
            let json = json.transpose()?.unwrap_or_default();
            context.limits().check_query_memory(place.len() + json.len())?;
            let lead_bytes = match lead {
                Lead::Fields(count) => lead_bytes(sort, count, &object),
                Lead::Whole => place.len(),
            };
            Ok(Some(Listed::encode(&place, lead_bytes, &json)))
        })
    }

    /// What [`Self::load`] takes, on a shard.
    pub(super) fn code(&self, extra: impl Serialize) -> Bytes {
        let time_left = self.context.deadline().saturating_duration_since(Instant::now());
        let shape = self.shape.convert::<_, _, std::convert::Infallible>(
            |projection| Ok(projection.to_bytes().into()),
            |sort| Ok(sort.to_bytes().into()),
        );
        let Ok(shape) = shape;
        let code = Code {
            time_left: time_left.min(self.context.limits().write_timeout).mul_f64(SHARE_OF_TIME),
            context: self.context.to_bytes().into(),
            filter: self.filter.to_bytes().into(),
            shape,
            extra,
        };
        encode(&code)
    }

    pub(super) fn load<Extra: DeserializeOwned>(
        code: &[u8],
        limits: &Limits,
    ) -> Result<(Self, Extra)> {
        let code: Code<Extra> = decode(code)?;
        let context = Context::from_bytes(&code.context, limits, Instant::now() + code.time_left)?;
        let shape = code.shape.convert(
            |projection| Projection::from_bytes(projection, &context),
            |sort| Sort::from_bytes(sort, &context),
        )?;
        let filter = Filter::from_bytes(&code.filter, &context)?;
        Ok((Self::new(&filter, shape, &context), code.extra))
    }
}

impl Map for Selector {
    fn map(&mut self, entry: &Entry) -> Result<Option<Bytes>> {
        self.select(entry)
    }
}

/// Ties go by `tiebreak`, or else by `_id`.
fn place_of(
    sort: &Sort,
    object: &Object,
    tiebreak: Option<&[u8]>,
    context: &Context,
) -> Result<Vec<u8>> {
    let Some((_, descends)) = sort.paths().last() else { return Ok(Vec::new()) };
    let mut place = sort.key(object, context)?;
    let push = if *descends { key::push_descending } else { key::push };
    match tiebreak {
        Some(suffix) => {
            place.extend(suffix.iter().map(|byte| if *descends { !byte } else { *byte }))
        }
        None => push(&mut place, object.get(ID_FIELD).unwrap_or(&Value::Null)),
    }
    Ok(place)
}

/// A plan follows only paths that meet no array.
fn lead_bytes(sort: &Sort, count: usize, object: &Object) -> usize {
    let paths = sort.paths().iter().take(count);
    paths.map(|(path, _)| key::of(path.get(object).unwrap_or(&Value::Null)).len()).sum()
}

pub(super) fn encode(message: &impl Serialize) -> Bytes {
    postcard::to_stdvec(message).expect("a message is plain data").into()
}

pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    postcard::from_bytes(bytes)
        .map_err(|_| Error::internal("a node sent a malformed part of a query"))
}
