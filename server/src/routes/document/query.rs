//! Finding and counting the documents that a filter matches, and listing their values.

use bytes::Bytes;
use plait_cluster::{Traffic, Transaction};
use plait_core::{Error, Result};
use plait_document::{Collection, Find, Hint, context_of, explain};
use plait_query::{Context, Filter, Path as FieldPath, Projection, Sort};
use plait_value::{Object, Value};
use utoipa::ToSchema;

use super::request::Request;
use super::{DocumentSchema, ExplanationSchema, FilterSchema};
use crate::api::{Listing, Path, RawJson, Reply, off_thread, page_size};

/// An index's name or its keys; `{"$natural": 1}` for no index.
#[derive(ToSchema)]
#[schema(as = DocumentHint, value_type = Value)]
struct HintSchema(());

#[derive(ToSchema)]
#[expect(dead_code)]
struct FindDocuments {
    filter: Option<FilterSchema>,
    /// Paths with 1 to return only those, or with 0 to leave them out.
    #[schema(value_type = Option<Object>)]
    projection: (),
    /// Paths with 1 for up or -1 for down, the most significant first.
    #[schema(value_type = Option<Object>)]
    sort: (),
    /// How many matches to leave out before the first page.
    skip: Option<usize>,
    /// The most documents in one page; 1,000 unless given.
    limit: Option<usize>,
    /// From the page before, with the same filter, sort and hint.
    cursor: Option<String>,
    hint: Option<HintSchema>,
    /// Also say how the query ran.
    explain: Option<bool>,
}

#[derive(ToSchema)]
#[expect(dead_code)]
struct DocumentPage {
    documents: Vec<DocumentSchema>,
    /// Null on the last page.
    cursor: Option<String>,
    explain: Option<ExplanationSchema>,
}

/// The options that every query has.
struct Query {
    filter: Filter,
    hint: Option<Hint>,
    context: Context,
    /// What the transaction had cost before, if the query is to be explained.
    traffic_before: Option<Traffic>,
}

impl Query {
    const OPTIONS: [&str; 3] = ["filter", "hint", "explain"];

    /// Returns the request too, with its `own` options still in it.
    fn parse(body: &[u8], own: &[&str], transaction: &Transaction) -> Result<(Self, Request)> {
        let mut request =
            Request::parse(body, &[&Self::OPTIONS, own].concat(), transaction.limits())?;
        Ok((Self::take(&mut request, transaction)?, request))
    }

    fn take(request: &mut Request, transaction: &Transaction) -> Result<Self> {
        let context = context_of(transaction);
        Ok(Self {
            filter: Filter::parse(request.object("filter")?.unwrap_or_default(), &context)?,
            hint: request.value("hint").map(hint_of).transpose()?,
            traffic_before: request.flag("explain")?.then(|| transaction.traffic()),
            context,
        })
    }
}

fn hint_of(hint: Value) -> Result<Hint> {
    match hint {
        Value::String(name) => Ok(Hint::Index(name)),
        Value::Object(keys) => match keys.get("$natural") {
            None => Ok(Hint::Keys(keys)),
            Some(Value::Integer(1)) if keys.len() == 1 => Ok(Hint::NoIndex),
            Some(_) => Err(Error::unsupported(r#"$natural is supported only as {"$natural": 1}"#)),
        },
        _ => Err(Error::bad_request(r#""hint" must be an index's name or its keys"#)),
    }
}

/// Ends a reply, with the explanation if one was asked for.
fn finish(
    mut text: Vec<u8>,
    collection: &Collection,
    traffic_before: Option<Traffic>,
    describe: impl FnOnce() -> Object,
) -> RawJson {
    if let Some(before) = traffic_before {
        let traffic = collection.indexes().transaction().traffic().since(&before);
        text.extend(br#","explain":"#);
        explain(describe(), &traffic, collection.index_entries_read()).write_json(&mut text);
    }
    text.push(b'}');
    RawJson(text)
}

struct PageRequest {
    find: Find,
    listing: Listing,
    limit: usize,
    cursor: Option<String>,
    traffic_before: Option<Traffic>,
}

impl PageRequest {
    fn parse(collection_name: &str, body: &[u8], transaction: &Transaction) -> Result<Self> {
        let known = [&Query::OPTIONS[..], &["projection", "sort", "skip", "limit", "cursor"]];
        let mut request = Request::parse(body, &known.concat(), transaction.limits())?;
        let identity = ["filter", "sort", "hint"].map(|name| request.text_of(name));
        let Query { filter, hint, context, traffic_before } =
            Query::take(&mut request, transaction)?;
        let mut object = |name| request.object(name).map(Option::unwrap_or_default);
        let projection = Projection::parse(object("projection")?, &filter, &context)?;
        let sort = Sort::parse(object("sort")?, &context)?;
        let skip = request.count("skip")?.unwrap_or(0);
        Ok(Self {
            find: Find { filter, projection, sort, skip, hint, context },
            listing: Listing::new(&("find", collection_name, identity)),
            limit: page_size(request.count("limit")?)?,
            cursor: request.text("cursor")?,
            traffic_before,
        })
    }
}

/// Finds documents, a page at a time.
#[utoipa::path(post, path = "/v1/collections/{name}/find", params(("name" = String, Path)),
    request_body = FindDocuments,
    responses((status = 200, description = "One page.", body = DocumentPage)))]
pub async fn find(
    transaction: Transaction,
    Path(name): Path<String>,
    body: Bytes,
) -> Reply<RawJson> {
    let PageRequest { find, listing, limit, cursor, traffic_before } =
        off_thread(body.len(), || PageRequest::parse(&name, &body, &transaction))?;
    let position = listing.resume(&transaction, cursor.as_deref()).await?;
    let collection = Collection::open(transaction.clone(), &name).await?;
    let page = collection.find(&find, limit, position.as_deref()).await?;

    let mut text = br#"{"documents":["#.to_vec();
    text.extend(page.documents.join(&b','));
    text.extend(br#"],"cursor":"#);
    let cursor = page.position.as_ref().map(|position| listing.cursor(&transaction, position));
    cursor.map_or(Value::Null, Value::String).write_json(&mut text);
    Ok(finish(text, &collection, traffic_before, || page.describe()))
}

#[derive(ToSchema)]
#[expect(dead_code)]
struct CountDocuments {
    filter: Option<FilterSchema>,
    hint: Option<HintSchema>,
    explain: Option<bool>,
}

#[derive(ToSchema)]
#[expect(dead_code)]
struct DocumentCount {
    count: u64,
    explain: Option<ExplanationSchema>,
}

/// Counts documents.
#[utoipa::path(post, path = "/v1/collections/{name}/count", params(("name" = String, Path)),
    request_body = CountDocuments,
    responses((status = 200, description = "How many match.", body = DocumentCount)))]
pub async fn count(
    transaction: Transaction,
    Path(name): Path<String>,
    body: Bytes,
) -> Reply<RawJson> {
    let (Query { filter, hint, context, traffic_before }, _) =
        off_thread(body.len(), || Query::parse(&body, &[], &transaction))?;
    let collection = Collection::open(transaction, &name).await?;
    let plan = collection.choose(&filter, &Sort::default(), hint.as_ref()).await?;
    let text = format!(r#"{{"count":{}"#, collection.count(&plan, &filter, &context).await?);
    Ok(finish(text.into_bytes(), &collection, traffic_before, || plan.describe()))
}

#[derive(ToSchema)]
#[expect(dead_code)]
struct ListDistinctValues {
    /// A dotted path.
    field: String,
    filter: Option<FilterSchema>,
    hint: Option<HintSchema>,
    explain: Option<bool>,
}

#[derive(ToSchema)]
#[expect(dead_code)]
struct DistinctValues {
    /// In ascending order.
    values: Vec<serde_json::Value>,
    explain: Option<ExplanationSchema>,
}

/// Lists the values of one field, each once. An array stands for its items.
#[utoipa::path(post, path = "/v1/collections/{name}/distinct", params(("name" = String, Path)),
    request_body = ListDistinctValues,
    responses((status = 200, description = "All of them.", body = DistinctValues)))]
pub async fn distinct(
    transaction: Transaction,
    Path(name): Path<String>,
    body: Bytes,
) -> Reply<RawJson> {
    let (Query { filter, hint, context, traffic_before }, mut request) =
        off_thread(body.len(), || Query::parse(&body, &["field"], &transaction))?;
    let field = request.text("field")?;
    let field = field.ok_or_else(|| Error::bad_request(r#"the request needs a "field""#))?;
    let path = FieldPath::parse(&field, context.limits())?;
    let collection = Collection::open(transaction, &name).await?;
    let plan = collection.choose(&filter, &Sort::default(), hint.as_ref()).await?;
    let values = collection.distinct(&plan, &filter, &path, &context).await?;
    let text = [br#"{"values":["#, &values.join(&b',')[..], b"]"].concat();
    Ok(finish(text, &collection, traffic_before, || plan.describe()))
}
