//! What queries cost, as `explain` tells it.

use plait_tests::{Api, on_one_and_three};
use serde_json::Value;

use super::Dataset;

on_one_and_three!(
    calls_follow_patterns_and_batches,
    joins_start_where_the_samples_show_few,
    samples_make_nobody_conflict,
);

const PEOPLE: usize = 1500;

/// Each knows the next and reports to the one with half its number. Every third has a nickname.
async fn people(api: &Api) -> Dataset {
    let person = |n: usize| {
        let nickname = if n.is_multiple_of(3) { "; :nickname 'x'" } else { "" };
        format!(":p{n} a :Person ; :knows :p{} ; :boss :p{} {nickname} .\n", n + 1, n / 2)
    };
    let (dataset, people) = (Dataset::new(api), (0..PEOPLE).map(person).collect::<String>());
    let text = format!("@prefix : <urn:> . {people} :p7 a :Pope . :p8 a :Pope .");
    api.post(&dataset.path("import"), text).await.expect(200);
    dataset
}

impl Dataset {
    async fn explain(&self, query: &str) -> Value {
        self.query(query).query("explain", true).await.expect(200).json()
    }
}

async fn calls_follow_patterns_and_batches(api: Api) {
    let dataset = people(&api).await;
    dataset.update("INSERT DATA { :Person rdfs:subClassOf :Agent }").await.expect(204);
    // The last column is how often each shard may be asked.
    for (pattern, inference, results, rounds) in [
        ("?a a :Person ; :knows ?b ; :boss ?c", "none", PEOPLE, 8),
        ("?a :knows ?b . ?b :knows ?c . ?c :knows ?d", "none", PEOPLE - 2, 8),
        ("?a :boss [] ; ?p :p9", "none", 3, 8),
        ("?a a :Person ; ?p ?o", "none", PEOPLE * 10 / 3 + 2, 8),
        ("?a a :Person OPTIONAL { ?a :knows ?b OPTIONAL { ?b :nickname ?n } }", "none", PEOPLE, 8),
        ("?a a :Person FILTER EXISTS { ?a :knows/:nickname [] }", "none", PEOPLE / 3 - 1, 8),
        ("?a a :Person FILTER NOT EXISTS { ?a ?p 'x' }", "none", PEOPLE * 2 / 3, 8),
        ("?a a :Person MINUS { ?a :nickname [] }", "none", PEOPLE * 2 / 3, 8),
        ("?a a :Person { ?a :knows ?b } UNION { ?a :boss ?b }", "none", 2 * PEOPLE, 8),
        (
            "?a a :Person FILTER EXISTS { SELECT ?a { ?b :boss ?a } GROUP BY ?a HAVING(COUNT(*) = 2) }",
            "none",
            PEOPLE / 2,
            8,
        ),
        ("?a :boss+ :p0", "none", PEOPLE, 14),
        ("?a :nickname [] ; :boss* :p1", "none", PEOPLE / 3 - 1, 14),
        (":p0 :knows+ ?b", "none", PEOPLE, 14),
        ("?a a :Agent ; :knows ?b", "owl", PEOPLE, 40),
    ] {
        let cost = dataset.inferring(inference).explain(&format!("SELECT * {{ {pattern} }}")).await;
        assert_eq!(cost["results"], results, "{pattern}");
        let [calls, shards] =
            ["calls", "shards_visited"].map(|field| cost[field].as_u64().unwrap());
        assert!((1..=rounds * shards).contains(&calls), "{pattern}: {cost:#}");
    }
    let few =
        api.client().rdf(&dataset.name).explain("SELECT * { ?s ?p ?o } LIMIT 3").await.unwrap();
    assert!(few.results == 3 && few.rows_examined < 500, "{few:?}");
}

async fn joins_start_where_the_samples_show_few(api: Api) {
    let dataset = people(&api).await;
    let first_of = async |dataset: &Dataset, pattern: &str| {
        let cost = dataset.explain(&format!("SELECT * {{ {pattern} }}")).await;
        (
            cost["plan"][0]["text"].as_str().unwrap().to_owned(),
            cost["rows_examined"].as_u64().unwrap(),
        )
    };
    for pattern in ["?a a :Person, :Pope ; :knows ?b", "?a :knows ?b . ?b a :Pope . ?a a :Person"] {
        let (first, examined) = first_of(&dataset, pattern).await;
        assert!(first.contains("Pope") && examined < 600, "{pattern}: {first}, {examined}");
    }
    // The samples follow deletes and a transaction's own writes.
    let inside = dataset.begin().await;
    let swap =
        "DELETE { ?a a :Person } INSERT { ?a a :Pope } WHERE { ?a :knows [] FILTER(?a != :p7) }";
    inside.update(swap).query("timeout_ms", 60_000).await.expect(204);
    assert!(first_of(&inside, "?a a :Pope, :Person").await.0.contains("Person"));
}

/// Each writes enough to be in every sample that the other reads.
async fn samples_make_nobody_conflict(api: Api) {
    let dataset = Dataset::new(&api);
    let writers = [dataset.begin().await, dataset.begin().await];
    for (number, writer) in writers.iter().enumerate() {
        assert!(!writer.ask(&format!(":own{number} :p ?x . ?x :p :o")).await);
        let triples: String = (0..200).map(|n| format!(":s{number}x{n} :p :o . ")).collect();
        writer.update(&format!("INSERT DATA {{ {triples} }}")).await.expect(204);
    }
    for writer in &writers {
        writer.api.commit().await.expect(200);
    }
    assert_eq!(dataset.count("?s :p :o").await, 400);
}
