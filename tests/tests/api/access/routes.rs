//! Every route of the OpenAPI document, with no token and with tokens that are too weak.
//!
//! The lists here are the policy. A new route is held to the strictest rule unless it is added.

use plait_tests::Api;
use serde_json::Value;

use super::holder;

on_guarded!(every_route_refuses_no_token_and_too_weak_a_token);

const PUBLIC: &[&str] =
    &["GET /health", "GET /ready", "GET /openapi.json", "GET /", "GET /console/{file}"];
/// Each checks for itself what it reaches, or shows nothing of any object.
const ANY_TOKEN: &[&str] = &[
    "GET /metrics",
    "GET /v1/cluster",
    "GET /v1/collections",
    "GET /v1/tables",
    "GET /v1/graphs",
    "GET /v1/rdf",
    "GET /v1/views",
    "GET /v1/views/{name}",
    "PUT /v1/views/{name}",
    "DELETE /v1/views/{name}",
    "POST /v1/views/{name}/refresh",
    "POST /v1/batch",
    "POST /v1/transactions",
    "POST /v1/transactions/{id}/commit",
    "GET /v1/transactions/{id}",
    "DELETE /v1/transactions/{id}",
];
/// The ends of the `POST` routes that need not write.
const QUERIES: &[&str] =
    &["/find", "/count", "/distinct", "/aggregate", "/get", "/cypher", "/sparql"];

/// What the route must ask for, going by its method and path alone.
fn policy(method: &str, template: &str) -> &'static str {
    let route = format!("{method} {template}");
    match template.split_once("/{name}") {
        _ if PUBLIC.contains(&&*route) => "nothing",
        _ if ANY_TOKEN.contains(&&*route) => "token",
        Some(("/v1/collections" | "/v1/tables" | "/v1/graphs" | "/v1/rdf", rest)) => match rest {
            _ if method == "GET" || method == "POST" && QUERIES.contains(&rest) => "read",
            "" | "/indexes/{index}" | "/triggers/{trigger}" => "admin",
            _ => "write",
        },
        _ => "cluster",
    }
}

async fn every_route_refuses_no_token_and_too_weak_a_token(admin: Api) {
    let name = admin.name("walked");
    let strangers = [None, Some("plait_unknown")].map(|token| admin.with_token(token));
    // From the weakest up. The last has every object, and still not the cluster.
    let ladder = [
        ("token", holder(&admin, &format!("admin:*/{name}x* admin:*/{}", &name[1..])).await),
        ("read", holder(&admin, "read:*").await),
        ("write", holder(&admin, "write:*").await),
        (
            "admin",
            holder(&admin, "admin:collection/* admin:table/* admin:graph/* admin:rdf/*").await,
        ),
    ];
    let document = strangers[0].get("/openapi.json").await.ok().json();
    let mut walked = 0;
    for (template, operations) in document["paths"].as_object().unwrap() {
        let path = template.replace("{name}", &name).replace(['{', '}'], "");
        for (method, operation) in operations.as_object().unwrap() {
            let method = method.to_uppercase();
            let needs = policy(&method, template);
            assert_eq!(operation["x-plait-needs"], needs, "{method} {template}");
            assert_eq!(operation["security"] == Value::Null, needs == "nothing", "{template}");
            walked += 1;
            if needs == "nothing" {
                assert!([200, 404].contains(&strangers[0].get(&path).await.status), "{path}");
                continue;
            }
            for stranger in &strangers {
                let reply = stranger.request(&method, &path).await.problem(401, "unauthenticated");
                assert!(reply.header("www-authenticate").starts_with("Bearer"));
            }
            let (weak, enough) = ladder.split_at(
                ladder.iter().position(|(rung, _)| *rung == needs).unwrap_or(ladder.len()),
            );
            for (_, api) in weak {
                api.request(&method, &path).await.problem(403, "forbidden");
            }
            // Options are read after the gate, so this shows that it passed, and runs nothing.
            let api = enough.first().map_or(&admin, |(_, api)| api);
            api.request(&method, &path).query("no_such_option", 1).await.mentions("no_such_option");
        }
    }
    assert!(walked > 80, "the document has only {walked} operations");
    strangers[0].get("/v1/no/such/route").await.problem(401, "unauthenticated");
    strangers[0].request("TRACE", "/v1/cluster").await.problem(401, "unauthenticated");
    admin.get("/v1/no/such/route").await.problem(404, "not_found");
}
