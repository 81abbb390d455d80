//! Nodes that belong together.

use std::path::{Path, PathBuf};
use std::time::Duration;

use futures::future::join_all;
use plait_client::{ClusterStatus, NodeId, NodeState};

use crate::{Api, Node, eventually};

/// A paused node never answers, and another is asked after this.
const REMOVAL_PATIENCE: Duration = Duration::from_secs(5);

/// A cluster of one or more nodes, which end when it is dropped.
pub struct Cluster {
    nodes: Vec<Node>,
    settings: ClusterBuilder,
}

#[derive(Clone)]
#[must_use]
pub struct ClusterBuilder {
    nodes: usize,
    shards: Option<usize>,
    backup: Option<PathBuf>,
    flags: Vec<String>,
    founder_flags: Vec<String>,
    environment: Vec<(String, String)>,
    admin_token: Option<String>,
}

impl ClusterBuilder {
    pub fn nodes(self, nodes: usize) -> Self {
        Self { nodes, ..self }
    }

    pub fn shards(self, shards: usize) -> Self {
        Self { shards: Some(shards), ..self }
    }

    /// Restores the backup in this folder to the first node.
    pub fn backup(self, folder: &Path) -> Self {
        Self { backup: Some(folder.into()), ..self }
    }

    /// Gives no `--shards`, so that shards split as nodes join.
    pub fn splitting(self) -> Self {
        Self { shards: None, ..self }
    }

    /// More flags for every node, such as `["--max-key-bytes", "16"]`.
    pub fn flags(mut self, flags: &[&str]) -> Self {
        self.flags.extend(flags.iter().map(|&flag| flag.to_owned()));
        self
    }

    /// More flags for the first node alone.
    pub fn founder_flags(self, flags: &[&str]) -> Self {
        Self { founder_flags: flags.iter().map(|&flag| flag.to_owned()).collect(), ..self }
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.environment.push((name.into(), value.into()));
        self
    }

    /// Only the first node is started with it. [`Cluster::api`] and [`Node::api`] send it.
    pub fn admin_token(self, secret: &str) -> Self {
        Self { admin_token: Some(secret.into()), ..self }
    }

    /// Starts the nodes and waits until the cluster has settled.
    pub async fn start(self) -> Cluster {
        let shards = self.shards.map(|shards| format!("--shards={shards}"));
        let first = self.node(shards.into_iter().chain(self.founder_flags.clone()));
        let first =
            self.admin_token.iter().fold(first, |node, it| node.env("PLAIT_ADMIN_TOKEN", it));
        if let Some(folder) = &self.backup {
            let mut restore = crate::plait_command();
            restore.arg("restore").arg(folder).arg("--data").arg(first.data());
            crate::run(restore).await.ok();
        }
        first.start().await;
        let mut cluster = Cluster { nodes: vec![first], settings: self };
        for _ in 1..cluster.settings.nodes {
            cluster.add_node(&[]).await;
        }
        cluster.settled().await;
        cluster
    }

    fn node(&self, flags: impl IntoIterator<Item = String>) -> Node {
        let node = Node::new(self.flags.iter().cloned().chain(flags));
        let node = node.reached_with(self.admin_token.clone());
        self.environment.iter().fold(node, |node, (name, value)| node.env(name, value))
    }
}

impl Cluster {
    /// One node with default settings, unless told otherwise.
    pub fn builder() -> ClusterBuilder {
        ClusterBuilder {
            nodes: 1,
            shards: Some(1),
            backup: None,
            flags: Vec::new(),
            founder_flags: Vec::new(),
            environment: Vec::new(),
            admin_token: None,
        }
    }

    pub async fn one_node() -> Self {
        Self::builder().start().await
    }

    /// Three nodes and four shards.
    pub async fn three_nodes() -> Self {
        Self::builder().nodes(3).shards(4).start().await
    }

    /// Sends each request to the next node in turn.
    pub fn api(&self) -> Api {
        self.nodes[0].api().with_urls(self.nodes.iter().map(Node::url).collect())
    }

    pub fn node(&self, index: usize) -> &Node {
        &self.nodes[index]
    }

    pub fn node_mut(&mut self, index: usize) -> &mut Node {
        &mut self.nodes[index]
    }

    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    pub fn node_with_id(&self, id: NodeId) -> &Node {
        self.nodes.iter().find(|node| node.id() == id).expect("a node of this cluster")
    }

    /// Joins one more node, with these further flags, and waits until it serves.
    pub async fn add_node(&mut self, flags: &[&str]) -> &Node {
        let peers: Vec<String> = self.nodes.iter().map(Node::peer_address).collect();
        let flags = flags.iter().map(|&flag| flag.to_owned());
        let node = self.settings.node(flags.chain([format!("--join={}", peers.join(","))]));
        node.start().await;
        self.nodes.push(node);
        &self.nodes[self.nodes.len() - 1]
    }

    /// Asks for a node's removal until that is accepted, which takes enough nodes that are up.
    pub async fn start_removal(&self, id: NodeId) {
        let (api, path) = (self.api(), format!("/v1/cluster/nodes/{id}"));
        eventually("the removal is accepted", || async {
            let reply = api.delete(&path).patience(REMOVAL_PATIENCE).try_send().await.ok()?;
            assert!(matches!(reply.status, 202 | 404 | 409 | 503 | 504), "{reply:?}");
            matches!(reply.status, 202 | 404).then_some(())
        })
        .await;
    }

    /// Waits until no other running node lists the node and its process has ended, and gives it up.
    /// A node that was killed while it drained must first be launched again, or removed again.
    pub async fn finish_removal(&mut self, id: NodeId) -> Node {
        let index = self.nodes.iter().position(|node| node.id() == id);
        let leaver = self.nodes.remove(index.expect("a node of this cluster"));
        for api in self.nodes.iter().filter(|node| node.is_running()).map(Node::api) {
            eventually("the node has been removed", || async {
                api.cluster_status().await?.nodes.iter().all(|node| node.id != id).then_some(())
            })
            .await;
        }
        leaver.exited().await;
        leaver
    }

    pub async fn remove_node(&mut self, id: NodeId) -> Node {
        self.start_removal(id).await;
        self.finish_removal(id).await
    }

    /// Starts whichever nodes are not running, all at once.
    pub async fn start_stopped(&self) {
        let stopped = self.nodes.iter().filter(|node| !node.is_running());
        join_all(stopped.map(Node::start)).await;
    }

    /// `kill -9` of every node, a restart, and the wait until the cluster has settled.
    pub async fn kill_and_restart(&self) {
        self.nodes.iter().for_each(Node::kill);
        self.start_stopped().await;
        self.settled().await;
    }

    /// Waits until every node is ready, sees all the others up, and calls the cluster settled.
    pub async fn settled(&self) -> ClusterStatus {
        let apis: Vec<Api> = self.nodes.iter().map(Node::api).collect();
        eventually("the cluster has settled", || async {
            let mut last = None;
            for (node, api) in self.nodes.iter().zip(&apis) {
                assert!(node.is_running(), "node {} ended: {:?}", node.id(), node.exit_status());
                let status = api.cluster_status().await?;
                let up = status.nodes.iter().filter(|node| node.state == NodeState::Up).count();
                if !status.settled || up != apis.len() || !api.is_ready().await {
                    return None;
                }
                last = Some(status);
            }
            last
        })
        .await
    }
}
