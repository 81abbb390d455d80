//! Plays the openCypher TCK against live servers: results, side effects and errors.
//!
//! The features come from `PLAIT_TCK`, or else from the sample data. A scenario must pass unless it
//! is in `known_failures.txt`, and then it must fail.

mod feature;
mod notation;
mod play;

use std::io::Write;
use std::path::{Path, PathBuf};

use feature::Scenario;
use futures::StreamExt;
use plait_tests::{Api, shared, shared_file};

const KNOWN_FAILURES: &str = include_str!("known_failures.txt");
const AT_ONCE: usize = 8;

fn folder() -> Option<PathBuf> {
    let checkout = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let chosen = std::env::var_os("PLAIT_TCK").map(|folder| checkout.join(folder));
    chosen.or_else(|| shared_file("suites/opencypher-tck"))
}

/// An entry covers all scenarios whose id starts with it.
fn is_known_failure(scenario: &Scenario) -> bool {
    let covers = |entry| format!("{} ", scenario.id).starts_with(&format!("{entry} "));
    KNOWN_FAILURES.lines().any(covers)
}

async fn play(api: &Api, scenario: &Scenario, folder: &Path) -> Result<(), String> {
    let path = format!("/v1/graphs/{}/cypher", api.name("tck"));
    let send = async |body| {
        let reply = api.post(&path, body).await;
        (reply.status, reply.json())
    };
    play::play(scenario, folder, send).await
}

/// Returns how many pass.
async fn play_all(api: &Api, scenarios: &[Scenario], folder: &Path) -> usize {
    let plays = scenarios.iter().map(|scenario| play(api, scenario, folder));
    let outcomes: Vec<_> = futures::stream::iter(plays).buffered(AT_ONCE).collect().await;
    let surprise = |(scenario, outcome): (&Scenario, &Result<(), String>)| {
        let Scenario { id, title, .. } = scenario;
        match (outcome, is_known_failure(scenario)) {
            (Ok(()), true) => Some(format!("{id} passes: take it out of known_failures.txt")),
            (Err(cause), false) => Some(format!("{id} {title}: {cause}")),
            _ => None,
        }
    };
    let surprises: Vec<String> = scenarios.iter().zip(&outcomes).filter_map(surprise).collect();
    let passed = outcomes.iter().filter(|outcome| outcome.is_ok()).count();
    // The test runner swallows what a passing test prints with `eprintln!`.
    let (all, nodes) = (scenarios.len(), api.urls().len());
    let _ = writeln!(std::io::stderr(), "TCK: {passed} of {all} scenarios pass on {nodes} node(s)");
    assert!(surprises.is_empty(), "{} surprises:\n{}", surprises.len(), surprises.join("\n"));
    passed
}

#[tokio::test]
async fn every_scenario_on_one_node() {
    let Some(folder) = folder() else { return };
    let scenarios = feature::scenarios(&folder);
    assert!(!scenarios.is_empty(), "no feature under {}", folder.display());
    let passed = play_all(&shared::one_node().await, &scenarios, &folder).await;
    assert!(passed * 100 >= scenarios.len() * 95, "fewer than 95% pass");
}

/// Only a scenario with data can tell three nodes from one, and every fifth is enough.
#[tokio::test]
async fn scenarios_with_data_on_three_nodes() {
    let Some(folder) = folder() else { return };
    let has_data = |it: &Scenario| it.steps.iter().any(|step| step.text.starts_with("having"));
    let scenarios = feature::scenarios(&folder).into_iter().filter(has_data).step_by(5);
    play_all(&shared::three_nodes().await, &scenarios.collect::<Vec<_>>(), &folder).await;
}

#[tokio::test]
async fn a_wrong_expectation_fails() {
    let outline = r#"
        Scenario Outline: [1] Planted
          When executing query:
            """
            <query>
            """
          Then <outcome>
            | <field> |
            | <value> |
          And no side effects
          Examples:
            | query                     | outcome                                                            | field | value  |
            | RETURN [1, 2] AS x        | the result should be, in order:                                    | x     | [1, 2] |
            | RETURN [1, 2] AS x        | the result should be, in order:                                    | x     | [2, 1] |
            | RETURN 1 AS x             | the result should be, in order:                                    | x     | 1.0    |
            | RETURN 1 AS x             | the result should be, in order:                                    | y     | 1      |
            | UNWIND [1, 1] AS x RETURN x | the result should be, in any order:                              | x     | 1      |
            | CREATE (x) RETURN x       | the result should be, in order:                                    | x     | ()     |
            | RETURN x                  | a SyntaxError should be raised at compile time: UnknownFunction    | x     | 1      |
            | RETURN x                  | a SyntaxError should be raised at runtime: UndefinedVariable       | x     | 1      |
            | RETURN 1 AS x             | something unheard of happens                                       | x     | 1      |
    "#;
    let (api, mut passes) = (shared::one_node().await, Vec::new());
    for scenario in feature::feature("Planted", outline) {
        passes.push(play(&api, &scenario, Path::new(".")).await.is_ok());
    }
    assert_eq!(passes, [true, false, false, false, false, false, false, false, false]);
}
