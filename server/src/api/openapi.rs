//! The OpenAPI document: what each handler declares, and what all of them share.

use serde_json::{Map, Value, json};
use utoipa::openapi::{PathItem, RefOr, Schema};

use super::admit::{Declared, Mode};
use super::{Access, Need, problem};

const READ_PARAMETERS: [&str; 6] =
    ["consistency", "max_staleness_ms", "as_of", "timeout_ms", "Plait-After", "Plait-Transaction"];
const WRITE_PARAMETERS: [&str; 5] =
    ["consistency", "timeout_ms", "Plait-After", "Plait-Transaction", "Idempotency-Key"];

/// Taken by all that may run inside a transaction.
const LOCK_PARAMETERS: [&str; 3] = ["for_update", "for_share", "lock_timeout_ms"];

pub struct Document(Value);

impl Document {
    pub fn new() -> Self {
        Self(json!({
            "openapi": "3.1.0",
            "info": {
                "title": "Plait",
                "description": "Tables, documents and RDF, with one transaction across them all.",
                "version": env!("CARGO_PKG_VERSION"),
                "license": { "name": env!("CARGO_PKG_LICENSE") },
            },
            "paths": {},
            "components": {
                "parameters": common_parameters(),
                "headers": { "Plait-View-Timestamp": {
                    "description": "If materialized views were read: the oldest timestamp that they reflect.",
                    "schema": { "type": "integer", "format": "int64" },
                }, "Plait-Timestamp": {
                    "description": "The snapshot that was read, or the commit that was made.",
                    "schema": { "type": "integer", "format": "int64" },
                }, "Plait-Primary": {
                    "description": "The URL of the node that leads this record's shard, if that is another.",
                    "schema": { "type": "string" },
                }, "X-Request-Id": {
                    "description": "Names the request in the logs: the one that was sent, or a new one.",
                    "schema": { "type": "string" },
                } },
                "responses": { "Problem": {
                    "description": "An error.",
                    "headers": { "X-Request-Id": reference("headers", "X-Request-Id") },
                    "content": { problem::MEDIA_TYPE: { "schema": reference("schemas", "Problem") } },
                } },
                "securitySchemes": {
                    "bearer": { "type": "http", "scheme": "bearer",
                        "description": "A token, if the cluster has any." },
                    "basic": { "type": "http", "scheme": "basic",
                        "description": "Any user name, with a token as the password." },
                },
                "schemas": { "Problem": problem_schema() },
            },
        }))
    }

    pub fn add_schemas(&mut self, schemas: Vec<(String, RefOr<Schema>)>) {
        for (name, schema) in schemas {
            let (known, schema) = (&mut self.0["components"]["schemas"][&name], json!(schema));
            debug_assert!(known.is_null() || *known == schema, "two schemas are named {name}");
            *known = schema;
        }
    }

    /// Returns what the one operation of `item` declares, which is all that it accepts.
    pub fn add_operation(
        &mut self,
        path: &str,
        item: &PathItem,
        mode: Mode,
        need: Need,
    ) -> Declared {
        let item = json!(item);
        let only = item.as_object().filter(|item| item.len() == 1).and_then(|it| it.iter().next());
        let (method, operation) = only.expect("a handler has one method");
        let mut operation = operation.clone();
        let declared = declared_by(method, path, &mut operation);
        name_operation(method, path, &mut operation);
        add_common_parts(path, mode, &mut operation);
        operation["x-plait-needs"] = need.name().into();
        if need != Need::Nothing {
            operation["security"] = json!([{ "bearer": [] }, { "basic": [] }]);
        }
        let earlier = std::mem::replace(&mut self.0["paths"][path][method], operation);
        assert!(earlier.is_null(), "{method} {path} has two handlers");
        declared
    }

    pub fn to_json(&self) -> Vec<u8> {
        self.0.to_string().into_bytes()
    }
}

/// Also settles where each parameter goes, since `IntoParams` says "path" unless told otherwise.
fn declared_by(method: &str, path: &str, operation: &mut Value) -> Declared {
    let mut declared =
        Declared { method: method.to_uppercase(), options: Vec::new(), preconditions: false };
    let parameters = operation.get_mut("parameters").and_then(Value::as_array_mut);
    for parameter in parameters.into_iter().flatten() {
        let name = parameter["name"].as_str().unwrap_or_default().to_string();
        if parameter["in"] == "header" {
            declared.preconditions |= name.eq_ignore_ascii_case("If-Match");
        } else if !path.contains(&format!("{{{name}}}")) {
            parameter["in"] = json!("query");
            declared.options.push(name);
        }
    }
    declared
}

/// Names follow from the route, so that they are unique and outlast the handlers' names.
fn name_operation(method: &str, path: &str, operation: &mut Value) {
    let words = path.split(|letter: char| !letter.is_ascii_alphanumeric());
    let words: Vec<_> = words.filter(|word| !["", "v1"].contains(word)).collect();
    let name = if words.is_empty() { "root".into() } else { words.join("_") };
    operation["operationId"] = json!(format!("{method}_{name}"));
    if operation["tags"].as_array().is_none_or(Vec::is_empty) {
        operation["tags"] = json!([words.first()]);
    }
}

fn add_common_parts(path: &str, mode: Mode, operation: &mut Value) {
    let both = || [&READ_PARAMETERS[..], &["Idempotency-Key"]].concat();
    let mut names = match mode {
        Mode::Fixed(Access::Read) | Mode::Export => READ_PARAMETERS.to_vec(),
        Mode::Fixed(Access::Write) | Mode::Import => WRITE_PARAMETERS.to_vec(),
        Mode::Either(_) => both(),
        Mode::Control => match path {
            "/v1/batch" => both(),
            "/v1/transactions" => READ_PARAMETERS[..5].to_vec(),
            "/v1/transactions/{id}/commit" => vec!["consistency", "timeout_ms"],
            _ if path.ends_with("/changes") => vec!["as_of", "timeout_ms"],
            _ => vec!["timeout_ms"],
        },
    };
    match mode {
        Mode::Import => names.push("lock_timeout_ms"),
        _ if names.contains(&"Plait-Transaction") => names.extend(LOCK_PARAMETERS),
        _ => {}
    }
    if names.contains(&"consistency") {
        let responses = operation["responses"].as_object_mut().into_iter().flatten();
        for (_, response) in responses.filter(|(status, _)| status.starts_with('2')) {
            response["headers"]["Plait-Timestamp"] = reference("headers", "Plait-Timestamp");
            if path.contains("/docs/{") || path.contains("/rows/{") {
                response["headers"]["Plait-Primary"] = reference("headers", "Plait-Primary");
            }
            if path.starts_with("/v1/collections/") && names.contains(&"as_of") {
                response["headers"]["Plait-View-Timestamp"] =
                    reference("headers", "Plait-View-Timestamp");
            }
        }
    }
    for (_, response) in operation["responses"].as_object_mut().into_iter().flatten() {
        response["headers"]["X-Request-Id"] = reference("headers", "X-Request-Id");
    }
    operation["responses"]["default"] = reference("responses", "Problem");
    let mut parameters = operation["parameters"].as_array().cloned().unwrap_or_default();
    parameters.extend(names.iter().map(|name| reference("parameters", name)));
    operation["parameters"] = parameters.into();
}

fn reference(section: &str, name: &str) -> Value {
    json!({ "$ref": format!("#/components/{section}/{name}") })
}

fn common_parameters() -> Map<String, Value> {
    let number = || json!({ "type": "integer", "format": "int64", "minimum": 0 });
    let flag = || json!({ "type": "boolean", "default": false });
    let text = || json!({ "type": "string" });
    let levels = json!({ "type": "string", "enum": ["one", "quorum", "all"], "default": "quorum" });
    [
        ("consistency", "query", levels, "How many replicas take part."),
        ("max_staleness_ms", "query", number(), "How stale a read at `one` may be."),
        ("as_of", "query", number(), "Read the past, at this timestamp."),
        ("timeout_ms", "query", number(), "The deadline."),
        ("for_update", "query", flag(), "In a pessimistic transaction: lock what is read."),
        ("for_share", "query", flag(), "As `for_update`, with shared locks."),
        ("lock_timeout_ms", "query", number(), "How long to wait for locks; 0 for not at all."),
        ("Plait-After", "header", number(), "See everything up to this `Plait-Timestamp`."),
        ("Plait-Transaction", "header", text(), "Run inside this open transaction."),
        ("Idempotency-Key", "header", text(), "A repeat with this key returns the first outcome."),
    ]
    .into_iter()
    .map(|(name, place, schema, description)| {
        let parameter =
            json!({ "name": name, "in": place, "schema": schema, "description": description });
        (name.to_string(), parameter)
    })
    .collect()
}

fn problem_schema() -> Value {
    json!({
        "type": "object",
        "required": ["title", "status", "code", "detail"],
        "properties": {
            "title": { "type": "string" },
            "status": { "type": "integer" },
            "code": { "type": "string", "description": "Stable; says what to do next." },
            "detail": { "type": "string", "description": "Names the cause." },
        },
    })
}
