//! The options that several routes share: which cells, which versions, and what a request cost.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::num::NonZeroU32;

use axum::extract::FromRequestParts;
use axum::response::{IntoResponseParts, ResponseParts};
use http::HeaderValue;
use http::request::Parts;
use plait_cluster::{Direction, Traffic, Transaction};
use plait_core::{Error, Result, Timestamp};
use plait_table::{
    self as table, Address, Bounds, CellFilter, Condition, Selection, TimeRange, Timing,
};
use serde::Deserialize;
use serde_json::value::RawValue;
use utoipa::{IntoParams, ToSchema};

use crate::api::{Parameters, Problem, Query, Reply, Server};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct CellOptions {
    /// Only the cells of this family.
    family: Option<String>,
    /// Only this super column of `family`. The options for columns then go inside it.
    super_column: Option<String>,
    /// Only these columns, with commas between them. Without `family`, a name is that column in
    /// any family, or `family:column`.
    columns: Option<String>,
    /// Only columns whose name starts with this.
    column_prefix: Option<String>,
    /// The least column, inclusive.
    column_start: Option<String>,
    /// The greatest column, exclusive.
    column_end: Option<String>,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
#[expect(dead_code, reason = "describes an option that repeats, which serde cannot read")]
pub struct RepeatedColumn {
    /// One more column, whose name may hold commas. May be repeated.
    column: Option<Vec<String>>,
}

/// From `CellOptions` and `RepeatedColumn`.
pub struct Selected(pub Selection);

impl FromRequestParts<Server> for Selected {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, server: &Server) -> Reply<Self> {
        let Query(options) = Query::<CellOptions>::from_request_parts(parts, server).await?;
        let CellOptions { family, super_column, columns, column_prefix, column_start, column_end } =
            options;
        let Parameters(all) = Parameters::from_request_parts(parts, server).await?;
        let single = all.into_iter().filter(|(name, _)| name == "column").map(|(_, value)| value);
        let listed = columns.iter().flat_map(|list| list.split(',')).map(str::to_owned);
        let columns: BTreeSet<String> = listed.chain(single).collect();
        let columns = (!columns.is_empty()).then_some(columns);
        let slice = Bounds { prefix: column_prefix, start: column_start, end: column_end };
        Ok(Self(Selection { family, super_column, columns, slice }))
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct ReadOptions {
    /// Gives each cell as a list of up to this many versions.
    #[param(value_type = Option<u32>, minimum = 1)]
    versions: Option<NonZeroU32>,
    /// Only versions up to and with this timestamp.
    timestamp: Option<u64>,
    /// Only versions from this timestamp on.
    start_timestamp: Option<u64>,
    /// Only versions before this timestamp.
    end_timestamp: Option<u64>,
    /// A document filter, as JSON, on the `key`, `family`, `super_column`, `column`, `value` and
    /// `timestamp` of each version that the other options leave.
    filter: Option<String>,
}

/// From `Selected` and `ReadOptions`.
pub struct Queried(pub table::Query);

impl FromRequestParts<Server> for Queried {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, server: &Server) -> Reply<Self> {
        let Selected(selection) = Selected::from_request_parts(parts, server).await?;
        let Query(options) = Query::<ReadOptions>::from_request_parts(parts, server).await?;
        let transaction = Transaction::from_request_parts(parts, server).await?;
        let past_timestamp = options.timestamp.map(|last| last.saturating_add(1));
        let times = TimeRange {
            start: options.start_timestamp.map(Timestamp),
            end: past_timestamp.into_iter().chain(options.end_timestamp).min().map(Timestamp),
        };
        let parse = |json: String| {
            let filter =
                CellFilter::parse(json.into(), transaction.limits(), transaction.deadline());
            filter.map_err(|error| error.at("filter"))
        };
        let (versions, filter) = (options.versions.map(NonZeroU32::get), options.filter.map(parse));
        Ok(Self(table::Query { selection, versions, times, filter: filter.transpose()? }))
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct WriteOptions {
    /// The timestamp of the new versions, in microseconds since 1970; that of the write unless
    /// given. A null then deletes only the versions up to and with it.
    timestamp: Option<u64>,
    /// How long the new versions live from now, in place of their family's TTL.
    ttl_seconds: Option<u64>,
}

impl From<WriteOptions> for Timing {
    fn from(WriteOptions { timestamp, ttl_seconds }: WriteOptions) -> Self {
        Self { timestamp: timestamp.map(Timestamp), ttl_seconds }
    }
}

/// A test of one cell's newest value.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct TableCondition {
    family: String,
    super_column: Option<String>,
    column: String,
    /// A value to equal, or the operators of a document filter, such as `{"$gt": 5}`. Null stands
    /// for a cell that is not there.
    #[schema(value_type = Value)]
    value: Box<RawValue>,
}

/// `place` names the list in errors.
pub fn conditions(
    written: Vec<TableCondition>,
    place: &str,
    transaction: &Transaction,
) -> Result<Vec<Condition>> {
    let parse = |(index, TableCondition { family, super_column, column, value })| {
        let address = Address { family, super_column, column };
        Condition::parse(address, value.get(), transaction.limits(), transaction.deadline())
            .map_err(|error: Error| error.at(format_args!("{place}[{index}]")))
    };
    written.into_iter().enumerate().map(parse).collect()
}

pub fn direction(reverse: Option<bool>) -> Direction {
    if reverse == Some(true) { Direction::Reverse } else { Direction::Forward }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct ExplainOption {
    /// Runs the request as usual, and says in the header `Plait-Explain` what it read.
    explain: Option<bool>,
}

/// From `ExplainOption`. As a part of a reply, it tells what has been read since it was extracted.
pub struct Explain(Option<(Transaction, Traffic)>);

impl FromRequestParts<Server> for Explain {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, server: &Server) -> Reply<Self> {
        let Query(option) = Query::<ExplainOption>::from_request_parts(parts, server).await?;
        if option.explain != Some(true) {
            return Ok(Self(None));
        }
        let transaction = Transaction::from_request_parts(parts, server).await?;
        let before = transaction.traffic();
        Ok(Self(Some((transaction, before))))
    }
}

impl IntoResponseParts for Explain {
    type Error = Infallible;

    fn into_response_parts(self, mut parts: ResponseParts) -> Result<ResponseParts, Infallible> {
        let Some((transaction, before)) = self.0 else { return Ok(parts) };
        let Traffic { shards, calls, records_examined, bytes_moved } =
            transaction.traffic().since(&before);
        let text = format!(
            "shards={}, calls={calls}, records_examined={records_examined}, bytes_moved={bytes_moved}",
            shards.len()
        );
        parts
            .headers_mut()
            .insert("plait-explain", HeaderValue::try_from(text).expect("it is ASCII"));
        Ok(parts)
    }
}
