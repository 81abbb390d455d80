//! What clients write: JSON and the query languages. What can run without a cluster is also run.

use plait_aggregate::Pipeline;
use plait_core::Result;
use plait_cypher::{Budget, Splitter};
use plait_property::{Map, MemoryStore};
use plait_query::{Context, Expression, Filter, Projection, Sort, Update, key};
use plait_value::{Object, Parser, Value};

use crate::{deadline, limits};

const DOCUMENT: &str = r#"{"_id": 1, "n": 7, "x": 2.5, "null": null, "s": " Naïve café ",
    "big": 9223372036854775807, "list": [3, 1, 2, 1], "items": [{"k": "a", "v": 1}, {"k": "b"}],
    "o": {"a": 1, "b": [[{}]]}, "d": {"$date": "2021-01-03T04:05:06.789Z"},
    "price": {"$numberDecimal": "2.675"}}"#;
const GRAPH: &str = "CREATE (a:A {n: 1})-[:R {km: 1}]->(:B {n: 'é'})-[:S]->(d:D), (d)-[:R]->(a)";

pub fn json(input: &[u8]) -> Result<()> {
    let limits = limits();
    if let Ok(value) = Parser::plain(&limits).parse(input) {
        let again = Parser::plain(&limits).parse(&value.to_json()).expect("it reads what it wrote");
        assert!(value.compare(&again).is_eq(), "{value} came back as {again}");
        let _ = plait_property::json::read(value);
    }
    let value = Parser::extended(&limits).parse(input)?;
    let again = Parser::stored().parse(&value.to_json()).expect("it reads what it wrote");
    assert!(value.compare(&again).is_eq(), "{value} came back as {again}");
    assert_eq!(key::of(&value), key::of(&again));
    if let Some([left, right, ..]) = value.as_array() {
        assert_eq!(key::of(left).cmp(&key::of(right)), left.compare(right), "{left}, {right}");
    }
    Ok(())
}

/// One value as every part of MongoDB's language.
pub fn query(input: &[u8]) -> Result<()> {
    let value = Parser::extended(&limits()).parse(input)?;
    let context = &Context::new(&limits(), deadline());
    let Value::Object(document) = Parser::stored().parse(DOCUMENT.as_bytes())? else {
        unreachable!("the document is an object")
    };
    let mut filter = Filter::parse(Object::new(), context)?;
    if let Ok(expression) = Expression::parse(value.clone(), context) {
        let _ = expression.evaluate(&document, context);
    }
    if let Value::Array(stages) = &value {
        let _ = Pipeline::parse(stages.clone(), context.clone());
    }
    if let Value::Object(object) = &value {
        let _ = Sort::parse(object.clone(), context).and_then(|sort| sort.key(&document, context));
        let projection = Projection::parse(object.clone(), &filter, context);
        let _ = projection.and_then(|projection| projection.apply(document.clone(), context));
        filter = Filter::parse(object.clone(), context).unwrap_or(filter);
        let _ = filter.matches(&document, context);
    }
    let update = Update::parse(value, Vec::new(), context)?;
    let _ = update.apply_to_new(&filter, context);
    update.apply(document, &filter, context).map(drop)
}

pub fn cypher(input: &[u8]) -> Result<()> {
    let (text, limits) = (String::from_utf8_lossy(input), limits());
    let mut splitter = Splitter::default();
    splitter.push(&text);
    splitter.finish();

    let (statement, mut store) = (plait_cypher::prepare(&text, &limits)?, MemoryStore::default());
    let budget = || Budget { limits, deadline: deadline(), cancelled: None };
    plait_cypher::prepare(GRAPH, &limits)?.run(&mut store, &Map::new(), budget())?;
    let outcome = statement.run(&mut store, &Map::new(), budget())?;
    for value in outcome.rows.iter().flatten() {
        plait_property::json::write_within(&mut Vec::new(), value, &outcome, 1 << 20);
    }
    Ok(())
}

pub fn sparql(input: &[u8]) -> Result<()> {
    plait_rdf::sparql::check_syntax(&String::from_utf8_lossy(input), limits())
}
