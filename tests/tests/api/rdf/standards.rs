//! The W3C's cases, and the standard tools, against a live endpoint.

use plait_tests::{Api, on_one_and_three, python, seed, shared, shared_file};

use super::Dataset;

on_one_and_three!(the_w3c_cases_pass, rdflib_and_sparqlwrapper_read_and_write);

/// The cases that fail, each with why. One that starts to pass fails the test too.
const KNOWN_FAILURES: &[(&str, &str)] = &[];

async fn the_w3c_cases_pass(api: Api) {
    let Some(runner) = shared_file("checks/sparql_suite.py") else { return };
    let Some(cases) = shared_file("suites/w3c-sparql.jsonl") else { return };
    // On three nodes, each of the three goes to another.
    let dataset = Dataset::new(&api);
    let urls = ["sparql", "sparql", "data"].map(|route| api.url() + &dataset.path(route));
    let output = python::command("test").arg(runner).arg(cases).args(urls).output().await.unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    let mut lines: Vec<&str> = report.lines().collect();
    let total = lines.pop().unwrap_or_else(|| panic!("{output:?}"));
    let failed: Vec<_> = lines.iter().filter_map(|line| line.split(": ").next()).collect();
    assert_eq!(failed, Vec::from_iter(KNOWN_FAILURES.iter().map(|(case, _)| *case)), "{report}");
    let passed: usize = total.split(' ').next().unwrap().parse().unwrap();
    assert!(passed >= 607, "{total}");
}

async fn rdflib_and_sparqlwrapper_read_and_write(api: Api) {
    let url = api.url() + &Dataset::new(&api).path("sparql");
    let script = python::script("standard_clients.py");
    python::run(python::command("test").arg(script).arg(url)).await.unwrap();
}

#[tokio::test]
async fn random_queries_agree_with_the_algebra() {
    let dataset = Dataset::new(&shared::one_node().await);
    let url = dataset.api.url() + &dataset.path("sparql");
    let mut command = python::command("test");
    command.arg(python::script("agree_with_algebra.py"));
    python::run(command.args([&url, &seed().to_string(), "300"])).await.unwrap();
}

async fn inference_agrees_with_owlrl(api: Api, regime: &str) {
    let Some(schema) = shared_file("data/schemaorg.ttl") else { return };
    let url = format!("{}/v1/rdf/{}", api.url(), api.name("rdf"));
    let mut command = python::command("test");
    command.arg(python::script("agree_with_owlrl.py")).arg(schema);
    python::run(command.args([regime, &seed().to_string(), &url])).await.unwrap();
}

#[tokio::test]
async fn rdfs_agrees_with_owlrl() {
    inference_agrees_with_owlrl(shared::one_node().await, "rdfs").await;
}

#[tokio::test]
async fn owl_agrees_with_owlrl() {
    inference_agrees_with_owlrl(shared::three_nodes().await, "owl").await;
}
