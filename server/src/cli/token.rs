//! `plait token`: issuing, listing, changing and revoking tokens.

use std::io::Write;

use anyhow::{Context, Result, ensure};
use plait_client::tokens::Grant;

use super::Remote;

const GRANTS: &str = "\
A grant is LEVEL:MODEL/NAME, or LEVEL:table/NAME/FAMILY. LEVEL is read, write or admin; MODEL is
collection, table, graph, rdf or *; a NAME that ends in * is a prefix; LEVEL:* is everything.

  plait token create shop write:collection/orders 'read:*/catalog_*' read:table/people/info";

#[derive(clap::Subcommand)]
pub enum Action {
    /// Issue a token, and print its secret
    #[command(after_help = GRANTS)]
    Create(Granted),
    /// Replace a token's grants
    #[command(after_help = GRANTS)]
    Change(Granted),
    /// Show every token's name and grants
    List(Remote),
    /// Revoke a token on every node
    Revoke {
        name: String,
        #[command(flatten)]
        remote: Remote,
    },
}

#[derive(clap::Args)]
pub struct Granted {
    name: String,
    /// Without any, the token can only watch the cluster
    #[arg(value_name = "GRANT")]
    grants: Vec<Grant>,
    #[command(flatten)]
    remote: Remote,
}

pub async fn run(action: Action) -> Result<()> {
    match action {
        Action::Create(Granted { name, grants, remote }) => {
            let secret = remote.client()?.create_token(&name, &grants).await?;
            writeln!(std::io::stdout(), "{}", secret.expose())
                .context("the token was issued, but its secret is lost: revoke it")?;
        }
        Action::Change(Granted { name, grants, remote }) => {
            remote.client()?.change_token(&name, &grants).await?;
        }
        Action::List(remote) => {
            for token in remote.client()?.tokens().into_vec().await? {
                let grants: String = token.grants.iter().map(|grant| format!(" {grant}")).collect();
                // The reader may be `head`.
                _ = writeln!(std::io::stdout(), "{}{grants}", token.name);
            }
        }
        Action::Revoke { name, remote } => {
            ensure!(remote.client()?.revoke_token(&name).await?, "there is no token of this name");
        }
    }
    Ok(())
}
