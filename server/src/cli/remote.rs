//! The server that a command talks to, and how the two prove themselves to each other.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use plait_client::{Client, ClientBuilder};

/// Take it with `#[command(flatten)]`.
#[derive(Args)]
pub struct Remote {
    /// The address of any node, or several with commas between them
    #[arg(
        long,
        env = "PLAIT_URL",
        hide_env_values = true,
        default_value = "http://127.0.0.1:7420"
    )]
    pub url: String,
    #[command(flatten)]
    pub trust: Trust,
}

impl Remote {
    pub fn builder(&self) -> Result<ClientBuilder> {
        Ok(self.trust.builder()?.urls(self.url.split(',')))
    }

    pub fn client(&self) -> Result<Client> {
        Ok(self.builder()?.build()?)
    }
}

#[derive(Args)]
pub struct Trust {
    /// The token to send; the variable keeps it out of the list of processes [default: that of
    /// PLAIT_ADMIN_TOKEN]
    #[arg(long, env = "PLAIT_TOKEN", hide_env_values = true, allow_hyphen_values = true)]
    token: Option<String>,
    /// The authority that signed an https node's certificate [default: those of the system]
    #[arg(long, env = "PLAIT_CA", value_name = "FILE")]
    ca: Option<PathBuf>,
}

impl Trust {
    pub fn token(&self) -> Option<String> {
        self.token.clone().or_else(|| std::env::var("PLAIT_ADMIN_TOKEN").ok())
    }

    /// In PEM.
    pub fn authority(&self) -> Result<Option<Vec<u8>>> {
        let read = |path: &PathBuf| {
            std::fs::read(path).with_context(|| format!("cannot read {} (--ca)", path.display()))
        };
        self.ca.as_ref().map(read).transpose()
    }

    /// Without any address yet.
    pub fn builder(&self) -> Result<ClientBuilder> {
        let builder = self.token().into_iter().fold(Client::builder(), ClientBuilder::token);
        Ok(self.authority()?.into_iter().fold(builder, ClientBuilder::ca_pem))
    }
}
