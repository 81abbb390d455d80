//! Tokens, grants, TLS, and web pages of other sites.

/// Like `on_one_and_three!`, for a test that takes an administrator's way to a guarded cluster.
macro_rules! on_guarded {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            #[tokio::test]
            async fn one_node() {
                super::$name(crate::access::one_node().await.api()).await;
            }

            #[tokio::test]
            async fn three_nodes() {
                super::$name(crate::access::three_nodes().await.api()).await;
            }
        }
    )+};
}

mod browsers;
mod changes;
mod derived;
mod grants;
mod revocation;
mod routes;
mod tls;
mod tokens;

use std::path::{Path, PathBuf};

use plait_client::tokens::Grant;
use plait_tests::{Api, Call, Cluster, run_plait, scratch_folder};
use tempfile::TempDir;
use tokio::sync::OnceCell;

const ADMIN_TOKEN: &str = "the-administrators-own-secret";
const ALLOWED_ORIGIN: &str = "https://app.test";

/// Logs all it can, so that a test can look for secrets there.
async fn one_node() -> &'static Cluster {
    static CLUSTER: OnceCell<Cluster> = OnceCell::const_new();
    let builder = Cluster::builder().admin_token(ADMIN_TOKEN).env("PLAIT_LOG", "plait=trace,info");
    CLUSTER.get_or_init(|| builder.flags(&["--allow-origins", ALLOWED_ORIGIN]).start()).await
}

/// With TLS on both ports. Two of the nodes know the admin token only from the third.
async fn three_nodes() -> &'static Cluster {
    static CLUSTER: OnceCell<Cluster> = OnceCell::const_new();
    let start = || async {
        let tls = tls_flag(certificates().await, "localhost");
        Cluster::builder().nodes(3).shards(2).admin_token(ADMIN_TOKEN).flags(&[&tls]).start().await
    };
    CLUSTER.get_or_init(start).await
}

/// The authority of [`three_nodes`], with a folder for `localhost`.
async fn certificates() -> &'static Path {
    static FOLDER: OnceCell<TempDir> = OnceCell::const_new();
    FOLDER.get_or_init(new_authority).await.path()
}

async fn new_authority() -> TempDir {
    let folder = scratch_folder();
    run_plait(&["certificates", folder.path().to_str().unwrap(), "localhost"]).await.ok();
    folder
}

fn tls_flag(authority: &Path, host: &str) -> String {
    format!("--tls={}", PathBuf::from(authority).join(host).display())
}

fn grants(text: &str) -> Vec<Grant> {
    text.split_whitespace().map(|grant| grant.parse().unwrap()).collect()
}

/// The way in for a new token with these grants, and its name.
async fn named_holder(admin: &Api, granted: &str) -> (Api, String) {
    let name = admin.name("token");
    let secret = admin.client().create_token(&name, &grants(granted)).await.unwrap();
    (admin.with_token(Some(secret.expose())), name)
}

async fn holder(admin: &Api, granted: &str) -> Api {
    named_holder(admin, granted).await.0
}

async fn forbidden(call: Call, cause: &str) {
    call.await.problem(403, "forbidden").mentions(cause);
}
