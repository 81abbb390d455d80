//! Servers that all the tests of a program share, since starting one costs more than most tests.
//!
//! A test that uses them keeps to names from [`Api::name`], and stops or reconfigures nothing.

use tokio::sync::OnceCell;

use crate::{Api, Cluster};

pub async fn one_node() -> Api {
    static CLUSTER: OnceCell<Cluster> = OnceCell::const_new();
    let cluster = CLUSTER.get_or_init(Cluster::one_node).await;
    cluster.api().showing_logs_of(cluster)
}

/// Three nodes and four shards. Each request goes to the next node in turn.
pub async fn three_nodes() -> Api {
    static CLUSTER: OnceCell<Cluster> = OnceCell::const_new();
    let cluster = CLUSTER.get_or_init(Cluster::three_nodes).await;
    cluster.api().showing_logs_of(cluster)
}

/// Makes the tests `NAME::one_node` and `NAME::three_nodes` of each `async fn NAME(api: Api)`.
#[macro_export]
macro_rules! on_one_and_three {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            #[tokio::test]
            async fn one_node() {
                super::$name($crate::shared::one_node().await).await;
            }

            #[tokio::test]
            async fn three_nodes() {
                super::$name($crate::shared::three_nodes().await).await;
            }
        }
    )+};
}
