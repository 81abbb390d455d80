//! The Rust client's graphs.

use plait_client::graphs::{Answer, Cypher, Direction, Node};
use plait_client::{ErrorKind, ImportOptions, Model, Operation, Upload};
use plait_tests::{Api, on_one_and_three};
use serde::Deserialize;
use serde_json::{Value, json};

on_one_and_three!(the_client_reaches_every_route);

async fn the_client_reaches_every_route(api: Api) {
    #[derive(Debug, PartialEq, Deserialize)]
    struct Row {
        friend: Node,
        since: u32,
    }
    let (client, name) = (api.client(), api.name("a/graph"));
    let graph = client.graph(&name);
    let ada = graph.create_node(&["Person"], &json!({"name": "Ada"})).await.unwrap();
    let charles = graph.create_node(&[], &()).await.unwrap();
    let charles = graph.update_node(&charles.id, &json!({"name": "Charles"})).await.unwrap();
    let edge = graph.create_edge(&ada.id, "KNOWS", &charles.id, &()).await.unwrap();
    let edge = graph.update_edge(&edge.id, &json!({"since": 1833})).await.unwrap();
    assert_eq!(graph.edge(&edge.id).await.unwrap().as_ref(), Some(&edge));
    assert_eq!(graph.edges(Some("KNOWS")).into_vec().await.unwrap(), std::slice::from_ref(&edge));
    assert_eq!(graph.nodes(Some("Person")).into_vec().await.unwrap(), std::slice::from_ref(&ada));
    let neighbours =
        graph.neighbours(&charles.id, Direction::Incoming, None).into_vec().await.unwrap();
    assert_eq!((&neighbours[0].node, &neighbours[0].edge), (&ada, &edge));

    let friends =
        Cypher::new("MATCH ({name: $name})-[r]->(friend) RETURN friend, r.since AS since");
    let answer = graph.query(friends.parameter("name", "Ada")).await.unwrap();
    assert_eq!(answer.rows::<Row>().unwrap(), [Row { friend: charles.clone(), since: 1833 }]);
    let inside = client.begin().await.unwrap();
    assert_eq!(inside.graph(&name).run("CREATE (), ()").await.unwrap().counters.nodes_created, 2);
    inside.rollback().await.unwrap();
    let results =
        client.batch(&[Operation::cypher(&name, "MATCH (n) RETURN count(n)")]).await.unwrap();
    assert_eq!(results[0].json::<Answer>().unwrap().data.values, [[2]]);

    assert_eq!(graph.delete_node(&ada.id).await.unwrap_err().kind(), ErrorKind::ConstraintViolated);
    assert!(graph.detach_delete_node(&ada.id).await.unwrap());
    assert!(!graph.delete_edge(&edge.id).await.unwrap());
    assert_eq!(graph.node(&ada.id).await.unwrap(), None);

    let options = ImportOptions::new().key("code").label("Port");
    assert_eq!(
        graph.import(Upload::from_bytes("code,city\nAUS,Austin\n"), &options).await.unwrap(),
        1
    );
    let lines = graph.export().await.unwrap().json_lines::<Value>();
    assert_eq!(futures::StreamExt::count(lines).await, 2);
    assert!(client.list(Model::Graph).into_vec().await.unwrap().contains(&name));
    assert!(client.remove(Model::Graph, &name).await.unwrap());
}
