//! Runs real Plait processes and talks to them as a user would.
//!
//! A test that harms no server takes an [`Api`] and is listed in [`on_one_and_three!`], which runs
//! it on servers that all such tests share:
//!
//! ```ignore
//! async fn a_document_comes_back(api: Api) {
//!     let path = format!("/v1/collections/{}/docs/ada", api.name("people"));
//!     api.get(&path).await.problem(404, "not_found");
//!     api.put(&path, json!({"born": 1815})).await.ok();
//!     assert_eq!(api.get(&path).await.expect(200).json()["born"], 1815);
//! }
//! on_one_and_three!(a_document_comes_back);
//! ```
//!
//! A test that needs flags, or kills something, starts a [`Cluster`] of its own.

mod api;
pub mod benchmarks;
mod cluster;
mod environment;
pub mod faults;
pub mod history;
pub mod measure;
mod metrics;
pub mod nemesis;
mod node;
mod process;
pub mod python;
mod reply;
pub mod shared;
pub mod soak;
mod wait;
pub mod workloads;

pub use api::{Api, Call, Payload};
pub use cluster::{Cluster, ClusterBuilder};
pub use environment::{plait_binary, scratch_folder, seed, shared_file};
pub use metrics::Metrics;
pub use node::Node;
pub use process::{Output, Ports, command_without_settings, plait_command, run, run_plait, spawn};
pub use reply::Reply;
pub use wait::{PATIENCE, eventually};
