//! SPARQL on one node and on a cluster, beside the Oxigraph server, with all answers compared.

use std::fmt::Write;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use super::{Table, median, show_count, show_time, timed};
use crate::{Api, Cluster, ClusterBuilder, Ports, eventually, python, scratch_folder, seed};

const NAMESPACE: &str = "http://example.org/";
const CITIES: usize = 200;
const TOPICS: usize = 1000;
const PATIENCE: Duration = Duration::from_secs(3600);
/// The most that the cluster may take for each second of one node.
const MAX_SLOWDOWN: f64 = 3.0;

const QUERIES: [(&str, &str); 11] = [
    ("Star", "SELECT * { ?p a :Person ; :name ?name ; :age ?age ; :livesIn :city7 }"),
    (
        "Star, filtered",
        "SELECT * { ?p :name ?name ; :livesIn ?city ; :age ?age FILTER(?age > 76) }",
    ),
    (
        "Chain",
        "SELECT ?name { :person42 :knows ?a . ?a :knows ?b . ?b :knows ?c . ?c :name ?name }",
    ),
    (
        "Chain, wide",
        "SELECT ?p ?name { ?city :partOf :country3 . ?p :livesIn ?city ; :knows ?friend . \
         ?friend :worksFor ?company . ?company :name ?name }",
    ),
    ("Path", "SELECT ?p ?topic { ?topic :broader* :topic6 . ?p :likes ?topic }"),
    ("Path, wide", "SELECT (COUNT(*) AS ?n) { :person42 :knows+ ?p }"),
    (
        "Optional",
        "SELECT ?p ?name ?email { ?p :livesIn/:partOf :country5 ; :name ?name \
         OPTIONAL { ?p :email ?email } }",
    ),
    // With a join inside the filter, Oxigraph takes minutes, which would swamp the total.
    ("Not exists", "SELECT ?p { ?p :age 40 FILTER NOT EXISTS { ?p :email [] } }"),
    (
        "Average",
        "SELECT ?city (AVG(?age) AS ?mean) (COUNT(*) AS ?n) { ?p :livesIn ?city ; :age ?age } \
         GROUP BY ?city",
    ),
    (
        "Top ten",
        "SELECT ?p (COUNT(*) AS ?n) { [] :knows ?p } GROUP BY ?p ORDER BY DESC(?n) ?p LIMIT 10",
    ),
    ("Census", "SELECT ?property (COUNT(*) AS ?n) { ?s ?property ?o } GROUP BY ?property"),
];

#[derive(clap::Args)]
pub struct Options {
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(5000..))]
    triples: u32,
    /// Of each query, after one that is not timed
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    runs: u8,
}

/// Returns whether the cluster kept within its bound. A wrong answer panics.
pub async fn run(options: Options, cluster: ClusterBuilder) -> bool {
    let text = generate(options.triples as usize);
    println!("{} triples; the median of {} runs", show_count(options.triples.into()), options.runs);
    let names = QUERIES.iter().map(|(name, _)| *name);
    let table = Table::start(["", "Load"].into_iter().chain(names).chain(["All queries"]));
    let show = |name: &str, times: &[Duration]| {
        table.row([name.into()].into_iter().chain(times.iter().copied().map(show_time)));
    };

    let mut answers = Vec::new();
    let oxigraph = measure_oxigraph(&text, options.runs, &mut answers).await;
    let counts = answers.iter().map(|lines| show_count(lines.len() as u64));
    table.row(["Rows".into(), String::new()].into_iter().chain(counts).chain([String::new()]));
    show("Oxigraph", &oxigraph);
    let one = measure_plait(Cluster::builder(), &text, options.runs, &mut answers).await;
    show("Plait, one node", &one);
    let several = measure_plait(cluster, &text, options.runs, &mut answers).await;
    show("Plait, cluster", &several);

    let ratios = |name: &str, times: &[Duration], base: &[Duration]| {
        let mut ratios = times.iter().zip(base).map(|(time, base)| time.div_duration_f64(*base));
        table.row(
            [name.into()].into_iter().chain(ratios.clone().map(|ratio| format!("{ratio:.2}"))),
        );
        ratios.next_back().expect("there is a total")
    };
    ratios("One node ÷ Oxigraph", &one, &oxigraph);
    ratios("Cluster ÷ one node", &several, &one) <= MAX_SLOWDOWN
}

/// N-Triples about people, their employers, cities and interests, with no statement twice.
fn generate(triples: usize) -> String {
    let (people, companies) = (triples / 10, triples / 1000);
    let (mut random, mut text, mut left) =
        (fastrand::Rng::with_seed(seed()), String::new(), triples);
    let node = |kind: &str, number: usize| format!("<{NAMESPACE}{kind}{number}>");
    let mut add = |subject: &str, property: &str, object: String| {
        let property = match property {
            "a" => "http://www.w3.org/1999/02/22-rdf-syntax-ns#type".into(),
            name => format!("{NAMESPACE}{name}"),
        };
        if left > 0 {
            left -= 1;
            writeln!(text, "{subject} <{property}> {object} .").expect("a string takes any text");
        }
        left > 0
    };
    for city in 0..CITIES {
        add(&node("city", city), "partOf", node("country", city % 20));
    }
    for topic in 1..TOPICS {
        add(&node("topic", topic), "broader", node("topic", (topic - 1) / 4));
    }
    for company in 0..companies {
        add(&node("company", company), "name", format!("\"Company {company}\""));
    }
    for number in 0.. {
        let person = node("person", number);
        add(&person, "a", format!("<{NAMESPACE}Person>"));
        add(&person, "name", format!("\"Person {number}\""));
        let age = random.u8(18..80);
        add(&person, "age", format!("\"{age}\"^^<http://www.w3.org/2001/XMLSchema#integer>"));
        add(&person, "livesIn", node("city", random.usize(..CITIES)));
        add(&person, "worksFor", node("company", random.usize(..companies)));
        if random.bool() {
            add(&person, "email", format!("\"person{number}@example.org\""));
        }
        // Squaring makes some people far better known than others.
        let friend = || (random.f64().powi(2) * people as f64) as usize;
        let friends = std::iter::repeat_with(friend).take(3 + number % 2);
        for friend in std::collections::BTreeSet::from_iter(friends) {
            add(&person, "knows", node("person", friend));
        }
        if !add(&person, "likes", node("topic", random.usize(..TOPICS))) {
            break;
        }
    }
    text
}

/// The time of each query and of all. The first system fills `answers`, and the others must agree.
async fn measure_queries(
    api: &Api,
    path: &str,
    runs: u8,
    answers: &mut Vec<Vec<String>>,
) -> Vec<Duration> {
    let mut medians = Vec::new();
    for (index, (name, query)) in QUERIES.into_iter().enumerate() {
        let mut times = Vec::new();
        for _ in 0..=runs {
            let call = api.post(path, format!("PREFIX : <{NAMESPACE}> {query}"));
            let call = call.content_type("application/sparql-query").patience(PATIENCE);
            let (reply, time) =
                timed(call.header("accept", "text/tab-separated-values").into_future()).await;
            let mut lines =
                Vec::from_iter(reply.expect(200).text().lines().skip(1).map(String::from));
            lines.sort();
            match answers.get(index) {
                Some(first) => assert!(lines == *first, "the answers to {name:?} differ"),
                None => answers.push(lines),
            }
            times.push(time);
        }
        medians.push(median(times.into_iter().skip(1)));
    }
    medians.push(medians.iter().sum());
    medians
}

async fn measure_plait(
    cluster: ClusterBuilder,
    text: &str,
    runs: u8,
    answers: &mut Vec<Vec<String>>,
) -> Vec<Duration> {
    let cluster = cluster.start().await;
    let import = cluster.api().post("/v1/rdf/bench/import?format=ntriples&timeout_ms=60000", text);
    let (reply, load) = timed(import.patience(PATIENCE).into_future()).await;
    assert_eq!(reply.expect(200).json()["imported"], text.lines().count());
    let queries = measure_queries(&cluster.api(), "/v1/rdf/bench/sparql", runs, answers).await;
    [vec![load], queries].concat()
}

/// It loads the file offline, which is its fastest way, and compacts it outside the timing.
async fn measure_oxigraph(text: &str, runs: u8, answers: &mut Vec<Vec<String>>) -> Vec<Duration> {
    let mut locate = python::command("oxigraph");
    locate.args(["-c", "import shutil; print(shutil.which('oxigraph'))"]);
    let program = python::run(&mut locate).await.expect("Oxigraph installs");
    let folder = scratch_folder();
    let (file, store) = (folder.path().join("data.nt"), folder.path().join("store"));
    std::fs::write(&file, text).expect("the data is written");
    let oxigraph = |action: &str| {
        let mut command = tokio::process::Command::new(Path::new(program.trim()));
        command.args([action, "--location"]).arg(&store).stderr(Stdio::null()).kill_on_drop(true);
        command
    };
    let (loaded, load) =
        timed(async { oxigraph("load").arg("--file").arg(&file).status().await }).await;
    assert!(loaded.is_ok_and(|status| status.success()), "Oxigraph cannot load the data");
    assert!(oxigraph("optimize").status().await.is_ok_and(|status| status.success()));

    let ports = Ports::reserve();
    let mut server =
        oxigraph("serve").args(["--bind", &ports.http.to_string()]).spawn().expect("it starts");
    let api = Api::new(vec![format!("http://{}", ports.http)]);
    eventually("Oxigraph serves", || async { api.get("/").try_send().await.ok() }).await;
    let queries = measure_queries(&api, "/query", runs, answers).await;
    server.kill().await.expect("Oxigraph stops");
    [vec![load], queries].concat()
}
