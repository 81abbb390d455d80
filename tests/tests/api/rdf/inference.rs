//! `?inference=`, in and out of transactions.

use plait_client::rdf::{Inference, Sparql};
use plait_tests::{Api, on_one_and_three};

use super::Dataset;

on_one_and_three!(
    each_regime_adds_its_rules,
    entailment_follows_the_snapshot,
    each_graph_is_closed_by_itself,
    two_who_infer_first_do_not_both_book,
);

async fn each_regime_adds_its_rules(api: Api) {
    let schema = ":Cat rdfs:subClassOf :Pet . :Pet rdfs:subClassOf :Animal, :Cat . \
        :feeds rdfs:subPropertyOf :keeps . :keeps rdfs:domain :Keeper ; rdfs:range :Pet . \
        :keptBy owl:inverseOf :keeps . :near a owl:SymmetricProperty, owl:TransitiveProperty . \
        :mother a owl:FunctionalProperty . :chip a owl:InverseFunctionalProperty . \
        :Owner owl:equivalentClass :Keeper . :has owl:equivalentProperty :keeps .";
    let data = ":ada :feeds :tom ; :keeps 'a diary' . :a :near :b . :b :near :c . :c :near :a . \
        :tom :mother :m1, :m2 ; :chip 7 . :thomas :chip 7 . :m1 :age 9 . :m2 owl:sameAs :m3 .";
    let dataset = Dataset::with(&api, &format!("{schema} {data}")).await;
    for (pattern, none, rdfs, owl) in [
        (":ada :keeps ?x FILTER isIRI(?x)", "", ":tom", ":thomas :tom"),
        (":tom a ?x", "", ":Animal :Cat :Pet", ":Animal :Cat :Pet"),
        ("?x a :Animal", "", ":tom", ":thomas :tom"),
        (":ada a ?x", "", ":Keeper", ":Keeper :Owner"),
        ("?x :keptBy :ada", "", "", ":thomas :tom"),
        ("?x :has :thomas", "", "", ":ada"),
        (":a :near ?x", ":b", ":b", ":a :b :c"),
        ("?x :age 9", ":m1", ":m1", ":m1 :m2 :m3"),
        (":ada (:has/:mother)+ ?x", "", "", ":m1 :m2 :m3"),
        ("?x :feeds [] FILTER NOT EXISTS { ?x a :Keeper }", ":ada", "", ""),
    ] {
        for (regime, expected) in [("none", none), ("rdfs", rdfs), ("owl", owl)] {
            let query = format!("SELECT ?x {{ {pattern} }} ORDER BY ?x");
            let rows = dataset.inferring(regime).rows(&query).await;
            assert_eq!(rows.join(" "), expected, "{pattern} under {regime}");
        }
    }
    let refused = dataset.inferring("rdf").query("ASK {}").await;
    refused.problem(400, "bad_request").mentions("rdfs, owl");

    let client = api.client().rdf(&dataset.name);
    let query = Sparql::new("ASK { <urn:ada> a <urn:Owner> }");
    assert!(!client.ask(query.clone().inference(Inference::Rdfs)).await.unwrap());
    assert!(client.ask(query.inference(Inference::Owl)).await.unwrap());

    let copy = "INSERT { GRAPH :g { ?x a :Keeper } } WHERE { ?x a :Keeper }";
    dataset.inferring("rdfs").update(copy).await.expect(204);
    assert!(dataset.ask("GRAPH :g { :ada a :Keeper }").await);
}

async fn entailment_follows_the_snapshot(api: Api) {
    let dataset =
        Dataset::with(&api, ":tom a :Cat . :Cat rdfs:subClassOf :Pet").await.inferring("owl");
    let (before, writer) = (dataset.begin().await, dataset.begin().await);
    let change =
        "DELETE DATA { :Cat rdfs:subClassOf :Pet }; INSERT DATA { :tom owl:sameAs :thomas }";
    writer.update(change).await.expect(204);
    let view = async |dataset: &Dataset| {
        [dataset.ask(":tom a :Pet").await, dataset.ask(":thomas a :Cat").await]
    };
    assert_eq!(view(&writer).await, [false, true]);
    assert_eq!(view(&dataset).await, [true, false]);
    writer.api.commit().await.expect(200);
    assert_eq!(view(&dataset).await, [false, true]);
    assert_eq!(view(&before).await, [true, false]);
}

async fn each_graph_is_closed_by_itself(api: Api) {
    let data =
        "GRAPH :schema { :Cat rdfs:subClassOf :Pet . :kit a :Cat } GRAPH :data { :tom a :Cat }";
    let dataset = Dataset::with(&api, data).await.inferring("rdfs");
    assert_eq!(dataset.rows("SELECT ?g ?x { GRAPH ?g { ?x a :Pet } }").await, [":schema :kit"]);
    let merged = "SELECT ?x FROM :schema FROM :data { ?x a :Pet } ORDER BY ?x";
    assert_eq!(dataset.rows(merged).await, [":kit", ":tom"]);
    assert_eq!(dataset.count("?x a :Pet").await, 0);
}

async fn two_who_infer_first_do_not_both_book(api: Api) {
    let schema = ":reserves rdfs:subPropertyOf :books . :heldBy owl:inverseOf :books";
    let dataset = Dataset::with(&api, schema).await.inferring("owl");
    let (ada, bob) = (dataset.begin().await, dataset.begin().await);
    for (guest, booking) in [(&ada, ":ada :reserves :room"), (&bob, ":room :heldBy :bob")] {
        assert!(!guest.ask("?who :books :room").await);
        guest.update(&format!("INSERT DATA {{ {booking} }}")).await.expect(204);
    }
    ada.api.commit().await.expect(200);
    bob.api.commit().await.problem(409, "conflict");
    assert_eq!(dataset.rows("SELECT ?who { ?who :books :room }").await, [":ada"]);
}
