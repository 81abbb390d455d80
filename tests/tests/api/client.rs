//! The Rust client against real servers.

use plait_tests::{Api, on_one_and_three};

async fn reports_the_cluster(api: Api) {
    let status = api.client().cluster_status().await.unwrap();
    assert_eq!(status.nodes.len(), api.urls().len());
}

on_one_and_three!(reports_the_cluster);
