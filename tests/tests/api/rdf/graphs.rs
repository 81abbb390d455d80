//! The Graph Store Protocol.

use plait_tests::{Api, Cluster, on_one_and_three};

use super::{Dataset, numbered_triples};

on_one_and_three!(a_graph_is_put_extended_read_and_deleted, the_whole_dataset_is_one_resource);

async fn a_graph_is_put_extended_read_and_deleted(api: Api) {
    let dataset = Dataset::with(&api, ":d :p :o").await;
    let graph = dataset.path("data?graph=urn:g");
    api.get(&graph).await.problem(404, "not_found");
    api.request("HEAD", &graph).await.expect(404);
    api.delete(&graph).await.problem(404, "not_found");

    api.put(&graph, "").await.expect(201);
    assert_eq!(api.get(&graph).await.expect(200).text(), "");
    api.post(&graph, "<urn:a> <urn:p> <urn:o> .").content_type("text/turtle").await.expect(204);
    api.put(&graph, "<urn:b> <urn:p> <#o> .").await.expect(204);
    api.put(&graph, "<urn:c> <urn:p> 1 .\n<urn:c> .")
        .await
        .problem(400, "bad_request")
        .mentions("line 2");
    api.put(&graph, "<urn:h> { <urn:c> <urn:p> 1 }").await.problem(400, "bad_request");
    api.put(&graph, "a,b").content_type("text/csv").await.problem(422, "unsupported");
    let read = api.get(&graph).header("accept", "application/n-quads").await.expect(200);
    assert_eq!(read.text(), "<urn:b> <urn:p> <urn:g#o> .\n");
    let head = api.request("HEAD", &graph).await.expect(200);
    assert!(head.body.is_empty() && head.header("content-type").starts_with("text/turtle"));

    api.delete(&graph).await.expect(204);
    api.get(&graph).await.problem(404, "not_found");
    assert_eq!(dataset.statements().await, [":d :p :o"]);
    api.delete(&dataset.path("data?default")).await.expect(204);
    assert_eq!(api.get(&dataset.path("data?default")).await.expect(200).text(), "");
    api.get(&dataset.path("data?default&graph=urn:g")).await.problem(400, "bad_request");
    api.get(&dataset.path("data?graph=g")).await.problem(400, "bad_request").mentions("absolute");
}

async fn the_whole_dataset_is_one_resource(api: Api) {
    let dataset = Dataset::with(&api, ":old :p :o GRAPH :old { :old :p :o }").await;
    let data = dataset.path("data");
    api.put(&data, "PREFIX : <urn:> :a :p :o . :g { :b :p :o }").await.expect(204);
    assert_eq!(dataset.statements().await, [":a :p :o", ":b :p :o :g"]);
    api.get(&dataset.path("data?graph=urn:old")).await.problem(404, "not_found");
    api.get(&data).header("accept", "text/turtle").await.problem(406, "unsupported");
    api.get(&dataset.path("export?format=turtle")).await.problem(422, "unsupported");
    api.delete(&data).await.expect(204);
    assert_eq!(api.get(&data).header("accept", "text/turtle").await.expect(200).text(), "");
}

#[tokio::test]
async fn a_graph_larger_than_any_limit_is_written_in_batches() {
    let flags = ["--max-transaction-bytes=40000", "--max-value-bytes=4000"];
    let cluster = Cluster::builder().flags(&flags).start().await;
    let api = cluster.api();
    let dataset = Dataset::with(&api, ":other :p :o").await;
    let graph = dataset.path("data?graph=urn:g");
    let count =
        |stem: &str| format!("GRAPH :g {{ ?s ?p ?o FILTER STRSTARTS(STR(?s), 'urn:{stem}') }}");

    api.post(&graph, numbered_triples("a", 500)).await.expect(201);
    let broken = numbered_triples("b", 500) + "broken";
    for call in [api.put(&graph, &broken), api.post(&graph, &broken)] {
        call.await.problem(400, "bad_request").mentions("line 501").mentions("Nothing was changed");
    }
    let inside = api.begin().await;
    let whole = inside.put(&graph, numbered_triples("b", 500)).await;
    whole.problem(413, "too_large").mentions("max_transaction_bytes");
    inside.commit().await.expect(200);
    assert_eq!((dataset.count(&count("a")).await, dataset.count(&count("")).await), (500, 500));

    for (stem, size) in [("b", 400), ("c", 1), ("d", 400)] {
        api.put(&graph, numbered_triples(stem, size)).await.expect(204);
        assert_eq!(
            (dataset.count(&count(stem)).await, dataset.count(&count("")).await),
            (size, size)
        );
    }
    dataset.update("DROP GRAPH :g").await.problem(413, "too_large");
    api.delete(&graph).await.expect(204);
    assert_eq!(dataset.statements().await, [":other :p :o"]);

    api.put(&dataset.path("data"), numbered_triples("e", 600)).await.expect(204);
    assert_eq!(dataset.statements().await.len(), 600);
    api.delete(&dataset.path("data")).await.expect(204);
    assert!(dataset.statements().await.is_empty());
}
